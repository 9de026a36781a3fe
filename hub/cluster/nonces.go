package cluster

import (
	"encoding/hex"
	"errors"
	"time"

	"github.com/redis/rueidis"
)

const (
	keyNonce = "signalhub:1:nonce:" // and its hash
	// maxNonceLife keeps tokens that last for years from filling Redis.
	maxNonceLife = 24 * time.Hour
)

// NonceUsed implements hub.Cluster.
func (c *Cluster) NonceUsed(nonce []byte) (bool, error) {
	return c.answersWithValue(c.client.B().Get().Key(keyNonce + hex.EncodeToString(nonce)).Build())
}

// ClaimNonce implements hub.Cluster.
func (c *Cluster) ClaimNonce(nonce []byte, keep time.Duration) (bool, error) {
	return c.answersWithValue(c.client.B().Set().Key(keyNonce + hex.EncodeToString(nonce)).Value("1").Nx().Px(min(keep, maxNonceLife)).Build())
}

func (c *Cluster) answersWithValue(command rueidis.Completed) (bool, error) {
	l, err := c.readyLink()
	if err != nil {
		return false, err
	}
	if err = l.do(command).Error(); err != nil && !errors.Is(err, rueidis.Nil) {
		return false, errUnavailable
	}
	return err == nil, nil
}
