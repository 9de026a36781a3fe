package hub

import (
	"net/http"
	"strings"

	"github.com/signalhub-go/signalhub/auth"
	"github.com/signalhub-go/signalhub/hub/internal/input"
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
	answer, err := h.originateRequest(r, action)
	if err != nil {
		writeRefusal(w, input.AsRefusal(err))
		return
	}
	writeJSON(w, http.StatusOK, answer)
}

func (h *Hub) originateRequest(r *http.Request, action auth.Action) (any, error) {
	query, err := readQueryString(r)
	if err != nil {
		return nil, err
	}
	body, err := h.readBody(r)
	if err != nil {
		return nil, err
	}
	return h.originate(r.Context(), action, body, query)
}

func (h *Hub) serveConnections(w http.ResponseWriter, r *http.Request) {
	q, err := readConnectionQuery(r)
	if err != nil {
		writeRefusal(w, input.AsRefusal(err))
		return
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
