package hub

import "time"

// OnNonceClaim has f run between a refresh's last check and the swap.
func (h *Hub) OnNonceClaim(f func()) { h.nonces = hookedNonces{h.nonces, f} }

type hookedNonces struct {
	nonceStore
	hook func()
}

func (n hookedNonces) claim(id nonce, tokenExpiry, now time.Time) error {
	n.hook()
	return n.nonceStore.claim(id, tokenExpiry, now)
}
