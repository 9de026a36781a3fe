package auth_test

import (
	"net/http"
	"net/netip"
	"testing"

	"github.com/signalhub-go/signalhub/auth"
)

func TestClientAddress(t *testing.T) {
	const proxy = "10.0.0.1:4000"
	trusted := []netip.Prefix{
		netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("::ffff:172.16.0.0/108"),
	}
	for _, c := range []struct {
		name, peer string
		lines      []string
		want       string
	}{
		{"no header", proxy, nil, proxy},
		{"a peer that is no proxy", "192.0.2.1:5", []string{"203.0.113.7"}, "192.0.2.1:5"},
		{"a peer that is no address", "@", []string{"203.0.113.7"}, "@"},
		{"one hop", proxy, []string{"203.0.113.7"}, "203.0.113.7"},
		{"the client's own word", proxy, []string{"198.51.100.1, 203.0.113.7, 10.0.0.2"}, "203.0.113.7"},
		{"several lines", proxy, []string{"198.51.100.1", "203.0.113.7", "10.0.0.2:80"}, "203.0.113.7"},
		{"only proxies", proxy, []string{"10.0.0.3,10.0.0.2"}, "10.0.0.3"},
		{"a port", proxy, []string{"203.0.113.7:51234"}, "203.0.113.7"},
		{"brackets", proxy, []string{"[2001:DB8::1]"}, "2001:db8::1"},
		{"brackets, a port and quotes", proxy, []string{`"[2001:db8::1]:443"`}, "2001:db8::1"},
		{"a port and no brackets", proxy, []string{"2001:db8::1:51234"}, "2001:db8::1"},
		{"a last group that looks like a port", proxy, []string{"2001:db8::1:443"}, "2001:db8::1:443"},
		{"zones", "[fe80::1%eth0]:1", []string{"2001:db8::1%<b>, fe80::2%12"}, "2001:db8::1"},
		{"mapped addresses", "[::ffff:10.0.0.1]:1", []string{"::ffff:203.0.113.7"}, "203.0.113.7"},
		{"a mapped network", "172.16.0.9:1", []string{"203.0.113.7"}, "203.0.113.7"},
		{"empty elements", proxy, []string{",203.0.113.7 ,\t,", ""}, "203.0.113.7"},
		{"junk from the proxy", proxy, []string{"198.51.100.1, unknown"}, proxy},
		{"junk from a further proxy", proxy, []string{"198.51.100.1, unix:, 10.0.0.2"}, "10.0.0.2"},
		{"junk from the client", proxy, []string{"[, 203.0.113.7"}, "203.0.113.7"},
	} {
		r := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": c.lines}}
		if got := auth.ClientAddress(r, trusted); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
