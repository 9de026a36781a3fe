package hub

import (
	"time"

	"github.com/signalhub-go/signalhub/hub/internal/nonces"
)

// OnNonceClaim has f run between a refresh's last check and the swap.
func (h *Hub) OnNonceClaim(f func()) { h.nonces = hookedNonces{h.nonces, f} }

type hookedNonces struct {
	nonces.Store
	hook func()
}

func (n hookedNonces) Claim(id nonces.Nonce, tokenExpiry, now time.Time) error {
	n.hook()
	return n.Store.Claim(id, tokenExpiry, now)
}
