package secrets

import (
	"encoding/base64"
	"errors"
	"regexp"
	"strings"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/text"
)

const pemStart = "-----BEGIN"

var (
	pemBlock  = regexp.MustCompile(`(?s)(-----BEGIN [A-Z0-9 ]+-----)(.*?)(-----END [A-Z0-9 ]+-----)`)
	pemFiller = regexp.MustCompile(`\\+[nr]|[\s"'\\]`)
)

// InlinePEM returns value as PEM text if it is that, or that in base64 as a
// Kubernetes Secret shows it.
func InlinePEM(value string) (pem string, ok bool) {
	if decoded, err := base64.StdEncoding.DecodeString(pemFiller.ReplaceAllString(value, "")); err == nil {
		value = string(decoded)
	}
	return value, strings.Contains(value, pemStart)
}

// ReadPEM returns the PEM blocks in a setting that holds either them or the path
// of their file. It mends the line breaks that a variable loses or escapes.
func ReadPEM(setting string) ([]byte, error) {
	written, isInline := InlinePEM(setting)
	if !isInline {
		data, err := ReadFile(setting)
		if err != nil && strings.HasPrefix(setting, "MI") && len(setting) > 100 { // how DER starts in base64
			return nil, errors.New("the key lacks its first and last line, such as -----BEGIN PUBLIC KEY-----")
		} else if err != nil {
			return nil, err
		}
		decoded, err := text.Decode(data)
		if err != nil { // the blocks are ASCII, whatever the comments around them are
			decoded = string(data)
		}
		written, _ = InlinePEM(decoded)
	}
	blocks := pemBlock.FindAllStringSubmatch(written, -1)
	switch {
	case len(blocks) == 0 && !strings.Contains(written, pemStart):
		return nil, errors.New("there is no PEM block, such as -----BEGIN CERTIFICATE-----; convert DER or PKCS #12 with openssl")
	case len(blocks) != strings.Count(written, pemStart):
		return nil, errors.New("a PEM block is cut off; in an env file, write its line breaks as \\n")
	}
	var mended []byte
	for _, block := range blocks {
		mended = append(mended, block[1]+"\n"+pemFiller.ReplaceAllString(block[2], "")+"\n"+block[3]+"\n"...)
	}
	return mended, nil
}
