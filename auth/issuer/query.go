package issuer

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/signalhub-go/signalhub/auth"
)

// query is the parameters of an admin request. Gateways and libraries add their
// own, so one that the route does not know earns a warning and not an error.
type query struct {
	url.Values
	ignored []string
}

func readQuery(r *http.Request, known ...string) (q query, err error) {
	q.Values, err = url.ParseQuery(r.URL.RawQuery)
	if err != nil && len(known) > 0 {
		return q, badRequest("The query is malformed: %% and ; in a value must be percent-encoded")
	}
	for _, name := range slices.Sorted(maps.Keys(q.Values)) {
		switch {
		case !slices.Contains(known, name):
			q.ignored = append(q.ignored, name)
		case len(q.Values[name]) > 1:
			return q, badRequest("The query repeats %s", name)
		}
	}
	return q, nil
}

func (q query) warnings() (warnings []string) {
	for _, name := range q.ignored {
		warnings = append(warnings, fmt.Sprintf("The query parameter %.80q was ignored%s", name, spellingHint(name)))
	}
	return firstWarnings(warnings)
}

// refuseIgnoredFilters keeps a change from reaching more logins than were meant.
func (q query) refuseIgnoredFilters() error {
	for _, name := range q.ignored {
		if slices.Contains([]string{"sessionId", "sub", "subjectType", "actorId", "jti"}, meantName(name)) {
			return badRequest("This route does not select by the query parameter %.80q%s", name, spellingHint(name))
		}
	}
	return nil
}

func (q query) subject() (selection, error) {
	chosen := selection{scope: auth.BySubject, value: q.Get("sub")}
	if chosen.value == "" {
		return chosen, badRequest("The query must have a sub")
	}
	if q.Has("subjectType") {
		chosen.subjectType = new(q.Get("subjectType"))
	}
	return chosen, nil
}

func pageLimit(parameters url.Values, byDefault int) (int, error) {
	limit, err := strconv.Atoi(cmp.Or(parameters.Get("limit"), strconv.Itoa(byDefault)))
	if err != nil || limit < 1 {
		return 0, badRequest("limit must be a positive whole number")
	}
	return limit, nil
}
