package main

import (
	"bytes"
	"context"
	"net/http"
	"time"

	"github.com/centrifugal/centrifuge"
	"github.com/golang-jwt/jwt/v5"
)

// serveCentrifuge is set up for speed or, with lean, as the library's comments
// advise for many idle connections, which costs latency.
func serveCentrifuge(address string, secret []byte, lean bool) error {
	node, err := centrifuge.New(centrifuge.Config{ClientQueueMaxSize: 8 << 20})
	if err != nil {
		return err
	}
	parser := jwt.NewParser(jwt.WithValidMethods([]string{"HS256"}), jwt.WithIssuer("signal-hub"), jwt.WithExpirationRequired())
	verify := func(token string) (claims jwt.RegisteredClaims, err error) {
		if _, err := parser.ParseWithClaims(token, &claims, func(*jwt.Token) (any, error) { return secret, nil }); err != nil {
			return claims, centrifuge.DisconnectInvalidToken
		}
		return claims, nil
	}

	node.OnConnecting(func(_ context.Context, event centrifuge.ConnectEvent) (centrifuge.ConnectReply, error) {
		claims, err := verify(event.Token)
		if err != nil {
			return centrifuge.ConnectReply{}, err
		}
		reply := centrifuge.ConnectReply{
			Credentials:       &centrifuge.Credentials{UserID: claims.Subject, ExpireAt: claims.ExpiresAt.Unix()},
			ClientSideRefresh: true, MaxMessagesInFrame: -1,
		}
		if lean {
			reply.WriteDelay, reply.WriteWithTimer = time.Millisecond, true
		}
		return reply, nil
	})
	node.OnConnect(func(client *centrifuge.Client) {
		client.OnRefresh(func(event centrifuge.RefreshEvent, answer centrifuge.RefreshCallback) {
			if claims, err := verify(event.Token); err != nil || claims.Subject != client.UserID() {
				answer(centrifuge.RefreshReply{}, centrifuge.DisconnectInvalidToken)
			} else {
				answer(centrifuge.RefreshReply{ExpireAt: claims.ExpiresAt.Unix()}, nil)
			}
		})
		client.OnSubscribe(func(_ centrifuge.SubscribeEvent, answer centrifuge.SubscribeCallback) {
			answer(centrifuge.SubscribeReply{}, nil)
		})
		client.OnPublish(func(_ centrifuge.PublishEvent, answer centrifuge.PublishCallback) {
			answer(centrifuge.PublishReply{}, nil)
		})
		// Like our tell, this has no reply. The data is ["channel",payload], and is not even parsed.
		client.OnMessage(func(event centrifuge.MessageEvent) {
			channel, payload, _ := bytes.Cut(event.Data[len(`["`):len(event.Data)-1], []byte(`",`))
			_, _ = node.Publish(string(channel), payload)
		})
	})
	if err := node.Run(); err != nil {
		return err
	}
	config := centrifuge.WebsocketConfig{UseWriteBufferPool: true, MessageSizeLimit: 1 << 20, WriteTimeout: 10 * time.Second}
	if lean {
		config.ReadBufferSize, config.ProcessCommandsOffReadLoop = 512, true
	}
	return (&http.Server{Addr: address, Handler: centrifuge.NewWebsocketHandler(node, config), ReadHeaderTimeout: 10 * time.Second}).ListenAndServe()
}
