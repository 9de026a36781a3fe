package hub

import (
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/protocol"
)

var statusOfCode = map[protocol.Code]int{
	protocol.CodeInvalidMessage:  http.StatusBadRequest,
	protocol.CodeUnknownActor:    http.StatusNotFound,
	protocol.CodeMessageTooLarge: http.StatusRequestEntityTooLarge,
	protocol.CodeRecipientBusy:   http.StatusTooManyRequests,
	protocol.CodeUnavailable:     http.StatusServiceUnavailable,
	protocol.CodeInternalError:   http.StatusInternalServerError,
}

// AdminHandler serves POST /api/v1/send, /api/v1/publish and /api/v1/broadcast,
// and GET /api/v1/connections. It checks no credential: the caller must.
func (h *Hub) AdminHandler() http.Handler {
	mux := http.NewServeMux()
	for _, action := range []auth.Action{auth.Send, auth.Publish, auth.Broadcast} {
		mux.HandleFunc("POST /api/v1/"+action.String(), func(w http.ResponseWriter, r *http.Request) {
			h.serveMessage(w, r, action)
		})
	}
	mux.HandleFunc("GET /api/v1/connections", h.serveConnections)
	return mux
}

func (h *Hub) serveMessage(w http.ResponseWriter, r *http.Request, action auth.Action) {
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(h.config.MaxMessageSize)+1))
	if err != nil {
		writeRefusal(w, protocol.Errorf(protocol.CodeInvalidMessage, "The body could not be read"))
		return
	}
	answer, err := h.originate(r.Context(), action, body)
	if err != nil {
		writeRefusal(w, asRefusal(err))
		return
	}
	writeJSON(w, http.StatusOK, answer)
}

func (h *Hub) serveConnections(w http.ResponseWriter, r *http.Request) {
	parameters := r.URL.Query()
	q := ConnectionQuery{Search: parameters.Get("q"), After: parameters.Get("after")}
	if parameters.Has("limit") {
		var err error
		if q.Limit, err = strconv.Atoi(parameters.Get("limit")); err != nil || q.Limit < 1 {
			writeRefusal(w, protocol.Errorf(protocol.CodeInvalidMessage, "limit must be a positive whole number"))
			return
		}
	}
	writeJSON(w, http.StatusOK, h.Connections(q))
}

func writeRefusal(w http.ResponseWriter, refusal *protocol.Error) {
	if refusal.Retryable {
		w.Header().Set("Retry-After", "1")
	}
	body := map[string]any{"error": strings.ToUpper(string(refusal.Code)), "message": refusal.Message}
	if refusal.Uncertain {
		body["uncertain"] = true
	}
	writeJSON(w, statusOfCode[refusal.Code], body)
}
