package auth

import (
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// ClientAddress returns r.RemoteAddr or, if that is a trusted proxy which names
// a client in X-Forwarded-For, the client's IP address with no port.
//
// The client is the nearest hop that is no trusted proxy: anything further left
// is the client's own word. A hop that is no address, such as "unknown", ends
// the search at the proxy that wrote it.
func ClientAddress(r *http.Request, trustedProxies []netip.Prefix) string {
	nearest, ok := parseHop(r.RemoteAddr)
	if !ok || !isTrusted(nearest, trustedProxies) {
		return r.RemoteAddr
	}
	client := r.RemoteAddr
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	for hops != "" && isTrusted(nearest, trustedProxies) {
		comma := strings.LastIndexByte(hops, ',')
		hop := strings.Trim(hops[comma+1:], " \t\"")
		hops = hops[:max(comma, 0)]
		if hop == "" { // HTTP allows empty elements in a list
			continue
		}
		nearest, ok = parseHop(hop)
		if !ok {
			break
		}
		client = nearest.String()
	}
	return client
}

func isTrusted(address netip.Addr, proxies []netip.Prefix) bool {
	mapped := netip.AddrFrom16(address.As16()) // a network may be written as ::ffff:10.0.0.0/104
	return slices.ContainsFunc(proxies, func(network netip.Prefix) bool {
		return network.Contains(address) || network.Addr().Is4In6() && network.Contains(mapped)
	})
}

// parseHop reads an IP address with or without brackets, a zone and a port.
func parseHop(hop string) (netip.Addr, bool) {
	for _, host := range [...]string{hop, withoutPort(hop)} {
		if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
			host = host[1 : len(host)-1]
		}
		if address, err := netip.ParseAddr(host); err == nil {
			return address.WithZone("").Unmap(), true
		}
	}
	return netip.Addr{}, false
}

// withoutPort, unlike net.SplitHostPort, takes an IPv6 address with no brackets.
func withoutPort(hop string) string {
	colon := strings.LastIndexByte(hop, ':')
	_, err := strconv.ParseUint(hop[colon+1:], 10, 16)
	if colon < 0 || err != nil {
		return hop
	}
	return hop[:colon]
}
