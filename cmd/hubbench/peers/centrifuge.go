package main

import (
	"bytes"
	"context"
	"time"

	"github.com/centrifugal/centrifuge"
	"github.com/golang-jwt/jwt/v5"
)

// centrifugeSetup is for speed when it is zero.
type centrifugeSetup struct {
	// lean is what the library's comments advise for many idle connections. It costs latency.
	lean bool
	// history keeps every channel's last publications, and lets subscribers recover them.
	history bool
	// redis is the address of the broker. Without one, the broker is in memory.
	redis string
}

// A channel's history lasts as long as Signal Hub's window, but holds no more
// than Centrifugo recovers by default.
const (
	historySize = 300
	historyTTL  = 2 * time.Minute
)

func newNode(redis string) (*centrifuge.Node, error) {
	node, err := centrifuge.New(centrifuge.Config{ClientQueueMaxSize: 8 << 20})
	if err != nil || redis == "" {
		return node, err
	}
	shard, err := centrifuge.NewRedisShard(node, centrifuge.RedisShardConfig{Address: redis})
	if err != nil {
		return nil, err
	}
	broker, err := centrifuge.NewRedisBroker(node, centrifuge.RedisBrokerConfig{Shards: []*centrifuge.RedisShard{shard}})
	if err != nil {
		return nil, err
	}
	node.SetBroker(broker)
	return node, nil
}

func serveCentrifuge(address string, secret []byte, setup centrifugeSetup) error {
	node, err := newNode(setup.redis)
	if err != nil {
		return err
	}
	subscribed := centrifuge.SubscribeReply{Options: centrifuge.SubscribeOptions{EnableRecovery: setup.history}}
	var published centrifuge.PublishReply
	var sendOptions []centrifuge.PublishOption
	if setup.history {
		published.Options = centrifuge.PublishOptions{HistorySize: historySize, HistoryTTL: historyTTL}
		sendOptions = append(sendOptions, centrifuge.WithHistory(historySize, historyTTL))
	}
	algorithm, key, err := tokenKey(secret)
	if err != nil {
		return err
	}
	parser := jwt.NewParser(jwt.WithValidMethods([]string{algorithm}), jwt.WithIssuer("signal-hub"), jwt.WithExpirationRequired())
	verify := func(token string) (claims jwt.RegisteredClaims, err error) {
		if _, err := parser.ParseWithClaims(token, &claims, func(*jwt.Token) (any, error) { return key, nil }); err != nil {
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
		if setup.lean {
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
			answer(subscribed, nil)
		})
		client.OnPublish(func(_ centrifuge.PublishEvent, answer centrifuge.PublishCallback) {
			answer(published, nil)
		})
		// Like our tell, this has no reply. The data is ["channel",payload], and is not even parsed.
		client.OnMessage(func(event centrifuge.MessageEvent) {
			channel, payload, _ := bytes.Cut(event.Data[len(`["`):len(event.Data)-1], []byte(`",`))
			_, _ = node.Publish(string(channel), payload, sendOptions...)
		})
		if setup.history {
			// Commands are handled in turn, so this answer confirms the messages before it.
			client.OnRPC(func(_ centrifuge.RPCEvent, answer centrifuge.RPCCallback) { answer(centrifuge.RPCReply{}, nil) })
		}
	})
	if err := node.Run(); err != nil {
		return err
	}
	config := centrifuge.WebsocketConfig{UseWriteBufferPool: true, MessageSizeLimit: 1 << 20, WriteTimeout: 10 * time.Second}
	if setup.lean {
		config.ReadBufferSize, config.ProcessCommandsOffReadLoop = 512, true
	}
	return listen(address, centrifuge.NewWebsocketHandler(node, config))
}
