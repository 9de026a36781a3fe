// Command example signs in through a hub that was started with "make run",
// subscribes, and sends itself a message.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/signalhub-go/signalhub/client"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	host := "127.0.0.1:8787"
	if len(os.Args) > 1 {
		host = os.Args[1]
	}
	// An application would get this pair from its own backend.
	var pair client.Credentials
	if err := json.NewDecoder(os.Stdin).Decode(&pair); err != nil {
		return fmt.Errorf("standard input must be an answer of POST /api/v1/auth/tokens: %w", err)
	}
	keeper, err := client.NewKeeper(client.KeeperConfig{Source: client.TokenService{URL: "http://" + host}})
	if err != nil {
		return err
	}
	defer keeper.Close()
	if err := keeper.SignIn(pair); err != nil {
		return err
	}

	happened := make(chan string, 8)
	c, err := client.Dial(ctx, client.Config{URL: "ws://" + host + "/ws", Tokens: keeper, OnEvent: func(e client.Event) { happened <- string(e.Kind) }})
	if err != nil {
		return err
	}
	defer c.Close()
	fmt.Println(<-happened)

	if _, err := keeper.ForceRefresh(ctx); err != nil { // left alone, it would refresh before expiry
		return err
	}
	fmt.Println(<-happened)

	err = c.Subscribe(ctx, "greetings", func(m client.Message) { happened <- fmt.Sprintf("%s says %s", m.From, m.Data) })
	if err == nil {
		_, err = c.Publish(ctx, "greetings", "greeting", "hello")
	}
	if err == nil {
		fmt.Println(<-happened)
	}
	return errors.Join(err, keeper.SignOut(ctx))
}
