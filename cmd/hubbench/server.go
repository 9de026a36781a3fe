package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// secret signs the tokens and is the admin key, of servers that live for seconds on loopback.
const secret = "hubbench-secret-of-thirty-two-bytes"

// server is a process under measurement, and the sockets to it.
type server struct {
	*contender
	address, admin string
	dir            string
	process        *exec.Cmd
	profile        string
	// partners are the other processes of its cluster. Their CPU time counts as its own.
	partners []*server
	// throughput is the units a second of the last work whose cost was taken.
	throughput float64

	// ctx ends with the first fault that any socket sees.
	ctx   context.Context
	fail  context.CancelCauseFunc
	mu    sync.Mutex
	conns []*conn
}

func freeAddress() (string, error) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

func (b *bench) start(c *contender, flags ...string) (s *server, err error) {
	s = &server{contender: c, profile: b.profile}
	var addressErr, adminErr error
	s.address, addressErr = freeAddress()
	s.admin, adminErr = freeAddress()
	if s.dir, err = os.MkdirTemp("", "hubbench"); errors.Join(err, addressErr, adminErr) != nil {
		return nil, errors.Join(err, addressErr, adminErr)
	}
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	s.ctx, s.fail = context.WithCancelCause(b.ctx)
	s.process = exec.CommandContext(b.ctx, "taskset", append(append([]string{"-c", cmp.Or(c.cores, serverCore)}, c.command(b.binDir, s)...), flags...)...)
	s.process.Env = append(os.Environ(), c.env...)
	s.process.Stdout, s.process.Stderr = log, log
	if err := s.process.Start(); err != nil {
		return nil, errors.Join(err, os.RemoveAll(s.dir))
	}
	if err := s.awaitStart(); err != nil {
		output, _ := os.ReadFile(log.Name())
		return nil, errors.Join(fmt.Errorf("%w: %s", err, output), s.stop())
	}
	return s, nil
}

const warmUp = "warm-up"

func (s *server) awaitStart() (err error) {
	for range 500 {
		var probe net.Conn
		if probe, err = new(net.Dialer).DialContext(s.ctx, "tcp", s.address); err == nil {
			if s.dialect == nil { // Redis
				return probe.Close()
			}
			_ = probe.Close()
			// The first connection pays for what is set up lazily.
			_, err = s.join(1, warmUp, nil)
			s.hangUp()
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
	return err
}

// stop returns the first fault, if there was one.
func (s *server) stop() error {
	fault := context.Cause(s.ctx)
	s.fail(nil)
	_ = s.process.Process.Kill()
	_ = s.process.Wait()
	s.hangUp()
	return errors.Join(fault, os.RemoveAll(s.dir))
}

func (s *server) hangUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.conns {
		c.close()
	}
	s.conns = nil
}

// cpu returns the time that all threads of the server and its partners have run.
func (s *server) cpu() (total time.Duration) {
	// This is clock_getcpuclockid. Unlike /proc, the clock keeps the time of threads that end, as Bun's do.
	clock := int32(^s.process.Process.Pid<<3 | 2)
	var ran unix.Timespec
	if err := unix.ClockGettime(clock, &ran); err != nil {
		s.fail(fmt.Errorf("reading the server's CPU time: %w", err))
	}
	total = time.Duration(ran.Nano())
	for _, partner := range s.partners {
		total += partner.cpu()
	}
	return total
}

// resident returns the server's resident memory in KiB.
func (s *server) resident() float64 { return s.status("VmRSS:") }

// peakResident returns the most that resident has ever been.
func (s *server) peakResident() float64 { return s.status("VmHWM:") }

func (s *server) status(field string) (kib float64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.process.Process.Pid))
	_, rest, _ := strings.Cut(string(text), field)
	_, _ = fmt.Sscan(rest, &kib)
	return kib
}

// residentAtRest lets the server go quiet first. A peer is told to free what it can.
func (s *server) residentAtRest() float64 {
	quietTime := 2 * time.Second // long enough for signalhub to give memory back by itself
	if s.isPeer {
		_ = s.process.Process.Signal(syscall.SIGUSR1)
	}
	select {
	case <-time.After(quietTime):
	case <-s.ctx.Done():
	}
	return s.resident()
}

// settle waits until the server has all but stopped using the CPU.
func (s *server) settle() error {
	const look = 50 * time.Millisecond
	for range 30 * time.Second / look {
		before := s.cpu()
		time.Sleep(look)
		if s.cpu()-before < look/50 {
			return context.Cause(s.ctx)
		}
	}
	return errors.New("the server never went quiet")
}

var profiles atomic.Int32

// cost returns the server's CPU time in µs for each of the units that work does.
func (s *server) cost(units int, work func() error) (float64, error) {
	if s.profile != "" && !s.isPeer {
		profiled := make(chan struct{})
		defer func() { <-profiled }()
		go func() {
			defer close(profiled)
			data, err := s.callAdmin(http.MethodGet, "/debug/pprof/profile?seconds=3", "")
			if err = errors.Join(err, os.WriteFile(fmt.Sprintf("%s.%d", s.profile, profiles.Add(1)), data, 0o644)); err != nil {
				s.fail(err)
			}
		}()
	}
	before, began := s.cpu(), time.Now()
	err := work()
	s.throughput = float64(units) / time.Since(began).Seconds()
	return float64(s.cpu()-before) / 1000 / float64(units), err
}

var httpClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 128}}

func (s *server) callAdmin(method, path, body string) ([]byte, error) {
	return s.call(method, "http://"+s.admin+path, body, "Authorization", "Bearer "+secret)
}

func (s *server) call(method, url, body, header, value string) ([]byte, error) {
	request, err := http.NewRequestWithContext(s.ctx, method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set(header, value)
	response, err := httpClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", response.Status, data)
	}
	return data, err
}

// await waits for a signal, a fault, or too long.
func (s *server) await(what string, signal <-chan struct{}) error {
	select {
	case <-signal:
		return nil
	default:
	}
	select {
	case <-signal:
		return nil
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	case <-time.After(30 * time.Second):
		return fmt.Errorf("%s never came: a message is lost", what)
	}
}
