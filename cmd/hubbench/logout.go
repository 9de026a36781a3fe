package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
)

const (
	cpuPerLogout = "CPU µs per logout"
	closeRevoked = 4003
)

// logout measures a logout that closes one socket, beside few and many others.
func (b *bench) logout() error {
	if err := b.logOutBeside("1,500 connections", b.scaled(1500)); err != nil {
		return err
	}
	return b.logOutBeside("15,000 connections", b.scaled(15_000))
}

func (b *bench) logOutBeside(name string, bystanders int) (err error) {
	// Logins come in small batches, so that their own sockets add little to the hub's size.
	const batches = 5
	s, err := b.start(signalhub)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.stop()) }()
	if _, err := s.join(bystanders, "bystander", nil); err != nil {
		return err
	}
	s.residentAtRest() // so that no clearing up after the connects is counted
	for round := range b.rounds {
		total := 0.0
		for range batches {
			cost, err := s.logoutCost(b.scaled(100))
			if err != nil {
				return err
			}
			total += cost
		}
		b.record(name, round, figures{cpuPerLogout: total / batches})
	}
	return nil
}

// signedIn is a login with one socket.
type signedIn struct {
	AccessToken, RefreshToken string
	conn                      *conn
}

// logoutCost logs out one at a time, so that no two logouts share any work.
func (s *server) logoutCost(count int) (float64, error) {
	users := make([]signedIn, count)
	if err := inParallel(connecting, count, func(i int) error { return s.signIn(&users[i], fmt.Sprint("leaver", i)) }); err != nil {
		return 0, err
	}
	return s.cost(count, func() error {
		return inParallel(1, count, func(i int) error { return s.signOut(users[i]) })
	})
}

func (s *server) signIn(user *signedIn, name string) error {
	answer, err := s.callAdmin(http.MethodPost, "/api/v1/auth/tokens", fmt.Sprintf(`{"sub":%q,"actorId":%[1]q}`, name))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(answer, user); err != nil {
		return err
	}
	if user.conn, err = s.dial(name, 1<<10, nil); err != nil {
		return err
	}
	return user.conn.ask(s.dialect.connect(nil, user.AccessToken))
}

func (s *server) signOut(user signedIn) error {
	defer user.conn.close()
	user.conn.closed.Store(true) // its end is no fault
	body := `{"refreshToken":"` + user.RefreshToken + `"}`
	if _, err := s.call(http.MethodPost, "http://"+s.address+"/api/v1/auth/logout", body, "Content-Type", "application/json"); err != nil {
		return err
	}
	return s.await("the close after a logout", user.conn.revoked)
}
