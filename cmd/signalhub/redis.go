package main

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"

	"github.com/redis/rueidis"

	"github.com/signalhub-go/signalhub/cmd/signalhub/internal/secrets"
)

type redisFlags struct {
	RedisURL        string `name:"redis-url" help:"redis:// or rediss:// URL that makes this node part of a cluster."`
	RedisURLFile    string `name:"redis-url-file" help:"File that holds the URL."`
	RedisCAFile     string `name:"redis-ca-file" help:"PEM certificates to trust for rediss://, in place of the system's."`
	StoreSecret     string `help:"Seals the signing keys in Redis: at least 32 bytes, the same on all nodes."`
	StoreSecretFile string `help:"File that holds the store secret."`
}

func (f redisFlags) clustered() bool { return f.RedisURL != "" || f.RedisURLFile != "" }

func (f redisFlags) redisOptions() (options rueidis.ClientOption, err error) {
	location, err := secrets.Read("--redis-url", f.RedisURL, f.RedisURLFile)
	if err != nil {
		return options, err
	}
	if options, err = rueidis.ParseURL(location); err != nil { // its error would quote the password
		return options, errors.New("--redis-url must look like redis://:PASSWORD@HOST:6379/0, with special characters percent-encoded")
	}
	if options.TLSConfig != nil {
		options.TLSConfig.ServerName = "" // each server is checked against its own name, not the first one's
	}
	if f.RedisCAFile != "" {
		if options.TLSConfig == nil {
			return options, errors.New("--redis-ca-file needs a rediss:// URL")
		}
		text, err := secrets.ReadFile(f.RedisCAFile)
		if err != nil {
			return options, fmt.Errorf("--redis-ca-file: %w", err)
		}
		if options.TLSConfig.RootCAs = x509.NewCertPool(); !options.TLSConfig.RootCAs.AppendCertsFromPEM(bytes.TrimPrefix(text, []byte("\uFEFF"))) {
			return options, errors.New("--redis-ca-file holds no PEM certificate")
		}
	}
	// rueidis passes none of the URL on to the Sentinels.
	sentinel := &options.Sentinel
	sentinel.TLSConfig, sentinel.Username, sentinel.Password = options.TLSConfig, options.Username, options.Password
	if parsed, _ := url.Parse(location); parsed.Query().Has("sentinel_password") {
		sentinel.Username, sentinel.Password = parsed.Query().Get("sentinel_username"), parsed.Query().Get("sentinel_password")
	}
	return options, nil
}
