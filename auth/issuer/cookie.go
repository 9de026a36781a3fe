package issuer

import (
	"net/http"
	"time"
)

const (
	cookieName = "__Secure-signalhub_refresh"
	// maxCookies bounds the work for a browser that holds one under several paths.
	maxCookies = 4
)

// moveToCookie takes the refresh token out of pair.
func (s *Issuer) moveToCookie(w http.ResponseWriter, pair *Pair) {
	// Left at its old path, the spent token would come again and look stolen. It
	// goes first, since a proxy may rewrite that path to the new one.
	if pair.formerPrefix != s.site.prefix {
		endCookie(w, pair.formerPrefix)
	}
	setCookie(w, s.site.prefix, pair.RefreshToken, int(time.Until(pair.refreshExpiry)/time.Second)+1)
	pair.RefreshToken = ""
}

func endCookie(w http.ResponseWriter, prefix string) { setCookie(w, prefix, "", -1) }

func setCookie(w http.ResponseWriter, prefix, token string, maxAge int) {
	http.SetCookie(w, &http.Cookie{
		Name: cookieName, Value: token, Path: prefix + authPath, MaxAge: maxAge,
		HttpOnly: true, Secure: true, SameSite: http.SameSiteStrictMode,
	})
}

func cookieTokens(r *http.Request) (tokens []string) {
	for _, cookie := range r.CookiesNamed(cookieName) {
		if cookie.Value != "" && len(tokens) < maxCookies {
			tokens = append(tokens, cookie.Value)
		}
	}
	return tokens
}

// newest returns the first token, which a browser has under the longest path,
// unless a later one has succeeded it.
func newest(tokens []string) string {
	best := tokens[0]
	for _, text := range tokens[1:] {
		held, _ := parseRefreshToken(best)
		other, ok := parseRefreshToken(text)
		if ok && other.Family == held.Family && other.Generation > held.Generation {
			best = text
		}
	}
	return best
}
