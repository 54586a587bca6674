// Sessions keeps login sessions that end after half an hour without use.
package main

import (
	"crypto/rand"
	"fmt"
	"log"
	"time"

	"github.com/kura-cache/kura"
)

const idleTimeout = 30 * time.Minute

type session struct{ user string }

// A store maps secret tokens to sessions.
type store struct{ cache *kura.Cache[string, session] }

func newStore() (*store, error) {
	cache, err := kura.New[string, session](kura.Config{
		MaxSize:           100_000,
		EvictionPolicy:    kura.LRU, // a full store drops an idle session, never a new one
		DefaultTTL:        idleTimeout,
		SlidingExpiration: true, // each Get starts the half hour again
	})
	if err != nil {
		return nil, err
	}
	return &store{cache}, nil
}

func (s *store) logIn(user string) (token string, err error) {
	token = rand.Text()
	return token, s.cache.Set(token, session{user}, kura.DefaultExpiration)
}

func (s *store) user(token string) (string, bool) {
	found, ok := s.cache.Get(token)
	return found.user, ok
}

func (s *store) logOut(token string) { s.cache.Delete(token) }

// logOutEverywhere ends all of a user's sessions, and returns how many there were.
func (s *store) logOutEverywhere(user string) int {
	return s.cache.DeleteFunc(func(_ string, found session) bool { return found.user == user })
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	s, err := newStore()
	if err != nil {
		return err
	}
	defer s.cache.Close()

	tokens := map[string]string{}
	for _, device := range []string{"laptop", "phone", "tablet"} {
		if tokens[device], err = s.logIn("alice"); err != nil {
			return err
		}
	}
	show := func(device string) {
		if user, ok := s.user(tokens[device]); ok {
			fmt.Printf("%s: logged in as %s\n", device, user)
		} else {
			fmt.Printf("%s: logged out\n", device)
		}
	}

	show("laptop")
	s.logOut(tokens["laptop"])
	show("laptop")
	show("phone")
	fmt.Println("other sessions ended:", s.logOutEverywhere("alice"))
	show("phone")
	return nil
}
