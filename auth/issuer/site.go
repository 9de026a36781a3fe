package issuer

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
)

// site is Config.PublicURL, or zero without one.
type site struct {
	origin string // as a browser writes it
	prefix string // escaped, with no slash at its end
}

// parseSite has errors that read on from the name of the setting.
func parseSite(publicURL string) (site, error) {
	if publicURL == "" {
		return site{}, nil
	}
	u, err := url.Parse(publicURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return site{}, errors.New("must be an http or https URL, such as https://example.com/hub")
	}
	if u.User != nil || strings.ContainsAny(publicURL, "?#") {
		return site{}, errors.New("must have no user, query or fragment")
	}
	prefix := strings.TrimRight(u.EscapedPath(), "/")
	if prefix != "" && path.Clean(prefix) != prefix || strings.Contains(prefix, ";") {
		return site{}, errors.New("must have a plain path, with no //, dot segment or semicolon")
	}
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	host := strings.TrimSuffix(strings.ToLower(u.Host), defaultPort)
	return site{u.Scheme + "://" + host, prefix}, nil
}

// base returns the URL that the routes are under.
func (s site) base(r *http.Request) string {
	if s.origin != "" {
		return s.origin + s.prefix
	}
	outermost, _, _ := strings.Cut(r.Header.Get("X-Forwarded-Proto"), ",")
	if r.TLS != nil || strings.EqualFold(strings.TrimSpace(outermost), "https") {
		return "https://" + r.Host
	}
	return "http://" + r.Host
}
