package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"github.com/signalhub-go/signalhub/client"
	"github.com/signalhub-go/signalhub/protocol"
)

// exampleHub stands for your hub, and its login method for your backend.
type exampleHub struct {
	*service
	*httptest.Server
}

func startExampleHub() exampleHub {
	s := startService(15 * time.Minute)
	return exampleHub{s, httptest.NewServer(s)}
}

func (h exampleHub) Close() {
	h.stop()
	h.Server.Close()
}

func (h exampleHub) connect(name string, onMessage func(client.Message)) *client.Client {
	c, err := client.Dial(context.Background(), client.Config{URL: h.URL + "/ws", Tokens: tokensOf(name), OnMessage: onMessage})
	check(err)
	return c
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// A user signs in, connects, and sends a message.
func Example() {
	ctx, hub := context.Background(), startExampleHub()
	defer hub.Close()

	keeper, err := client.NewKeeper(client.KeeperConfig{Source: client.TokenService{URL: hub.URL}})
	check(err)
	defer keeper.Close()
	check(keeper.SignIn(hub.login("alice")))

	messages := make(chan client.Message, 1)
	c, err := client.Dial(ctx, client.Config{URL: hub.URL + "/ws", Tokens: keeper, OnMessage: func(m client.Message) { messages <- m }})
	check(err)
	defer c.Close()

	check(c.Send(ctx, "@(alice)", "greeting", "hello"))
	m := <-messages
	fmt.Printf("%s %s %s\n", m.From, m.Type, m.Data)
	// Output: @(alice) greeting "hello"
}

func ExampleClient_Send() {
	hub := startExampleHub()
	defer hub.Close()
	alice := hub.connect("alice", nil)
	defer alice.Close()

	err := alice.Send(context.Background(), "@(nobody)", "greeting", "hello")
	refusal, isRefusal := errors.AsType[*protocol.Error](err)
	switch {
	case errors.Is(err, client.ErrUnknownOutcome):
		fmt.Println("it may have arrived")
	case errors.Is(err, client.ErrNotSent):
		fmt.Println("it never left")
	case isRefusal:
		fmt.Println("refused:", refusal.Code)
	}
	// Output: refused: unknown_actor
}

func ExampleClient_Request() {
	ctx, hub := context.Background(), startExampleHub()
	defer hub.Close()
	questions := make(chan client.Message, 1)
	alice, bob := hub.connect("alice", nil), hub.connect("bob", func(m client.Message) { questions <- m })
	defer alice.Close()
	defer bob.Close()

	go func() {
		question := <-questions
		var n int
		check(question.Data.Unmarshal(&n))
		_ = bob.Reply(ctx, question, "square", n*n)
	}()
	answer, err := alice.Request(ctx, "@(bob)", "square", 7)
	check(err)
	fmt.Printf("%s\n", answer.Data)
	// Output: 49
}

func ExampleClient_Subscribe() {
	ctx, hub := context.Background(), startExampleHub()
	defer hub.Close()
	alice := hub.connect("alice", nil)
	defer alice.Close()

	stories := make(chan client.Message, 1)
	check(alice.Subscribe(ctx, "news", func(m client.Message) { stories <- m }))
	reached, err := alice.Publish(ctx, "news", "story", map[string]string{"title": "Rain"})
	check(err)
	fmt.Printf("%d %s\n", reached, (<-stories).Data)
	check(alice.Unsubscribe(ctx, "news"))
	// Output: 1 {"title":"Rain"}
}

func ExampleClient_Register() {
	ctx, hub := context.Background(), startExampleHub()
	defer hub.Close()
	worker := hub.connect("worker", nil)
	defer worker.Close()

	check(worker.Register(ctx, client.Registration{Capabilities: []string{"gpu"}}))
	actors, _, err := worker.Discover(ctx, client.Query{Capability: "gpu"})
	check(err)
	fmt.Println(actors[0].Address)
	// Output: @(worker)
}

// The login is kept in a file, so that it outlives the program until the user signs out.
func ExampleKeeper_SignOut() {
	ctx, hub := context.Background(), startExampleHub()
	defer hub.Close()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	keeper, err := client.NewKeeper(client.KeeperConfig{
		Source:  client.TokenService{URL: hub.URL},
		Storage: client.FileStorage(filepath.Join(dir, "login.json")),
	})
	check(err)
	defer keeper.Close()
	check(keeper.SignIn(hub.login("alice")))

	if err := keeper.SignOut(ctx); err != nil {
		fmt.Println("the Keeper will tell the hub later:", err)
	}
	_, err = keeper.Token(ctx, "")
	fmt.Println(err)
	// Output: authentication required
}

// The tokens come from a provider's SDK.
func ExampleCallback() {
	keeper, err := client.NewKeeper(client.KeeperConfig{Source: client.Callback(func(context.Context) (string, error) {
		return "the SDK's token", nil
	})})
	check(err)
	defer keeper.Close()

	token, err := keeper.Token(context.Background(), "")
	check(err)
	fmt.Println(token)
	// Output: the SDK's token
}
