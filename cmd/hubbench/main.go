// Command hubbench measures the shipped signalhub binary beside Bun, centrifuge
// and NATS. It runs on Linux, on loopback, and stops by itself.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// The servers get one core and the load the other.
const (
	serverCore = "0"
	loadCore   = "1"
	timeLimit  = time.Hour
)

// bench is one run.
type bench struct {
	ctx     context.Context
	binDir  string
	rounds  int
	scale   float64
	only    []string // contenders; all if empty
	profile string
	report  report
}

type scenario struct {
	name string
	run  func(*bench) error
}

var scenarios = []scenario{
	{"idle", (*bench).idle}, {"bytes", (*bench).bytes}, {"fan-out", (*bench).fanOut}, {"one-to-one", (*bench).oneToOne}, {"latency", (*bench).latency},
	{"connect", (*bench).connect}, {"refresh-storm", (*bench).refreshStorm},
	{"tls", (*bench).overTLS}, {"es256", (*bench).es256}, {"rs256", (*bench).rs256}, {"all-cores", (*bench).allCores},
	{"rotation", (*bench).rotation}, {"growth", (*bench).growth}, {"logout", (*bench).logout}, {"cluster", (*bench).cluster},
	{"resume-idle", (*bench).resumeIdle},
	{"resume-fan-out", (*bench).resumeFanOut}, {"resume-fan-out-redis", (*bench).resumeFanOutOnRedis},
	{"resume-one-to-one", (*bench).resumeOneToOne}, {"resume-one-to-one-redis", (*bench).resumeOneToOneOnRedis},
	{"resume-storm", (*bench).resumeStorm}, {"resume-backlog", (*bench).resumeBacklog}, {"resume-held", (*bench).resumeHeld},
	{"resume-flood", (*bench).resumeFlood},
	{"stored-writes", (*bench).storedWrites}, {"stored-drain", (*bench).storedDrain},
	{"stored-growth", (*bench).storedGrowth}, {"stored-growth-redis", (*bench).storedGrowthOnRedis}, {"stored-mailboxes", (*bench).storedMailboxes},
	{"presence", (*bench).presence}, {"presence-redis", (*bench).presenceOnRedis},
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "hubbench:", err)
		os.Exit(1)
	}
}

func run() error {
	var names []string
	for _, s := range scenarios {
		names = append(names, s.name)
	}
	b := new(bench)
	chosen := flag.String("scenario", strings.Join(names, ","), "the scenarios to run; * matches any text")
	jsonPath := flag.String("json", "", "write the results to this file")
	chartPath := flag.String("chart", "", "draw the ratios in this SVG file")
	flag.StringVar(&b.binDir, "bin", "bin", "where signalhub, peers, bun and relay.ts are")
	flag.IntVar(&b.rounds, "rounds", 5, "measurements of each contender")
	flag.Float64Var(&b.scale, "scale", 1, "shrink the work to this share, to try the tool")
	flag.Func("only", "run only these `contenders`, separated by commas", func(list string) error {
		b.only = append(b.only, splitNames(list)...)
		return nil
	})
	flag.StringVar(&b.profile, "profile", "", "write 3-second CPU profiles of signalhub under load to this path, numbered")
	flag.Parse()
	if b.rounds < 1 || b.scale <= 0 || b.scale > 1 {
		return errors.New("-rounds must be at least 1, and -scale above 0 and at most 1")
	}
	wanted, err := matching(names, *chosen)
	if err != nil {
		return err
	}
	if runtime.NumCPU() > 1 {
		return pinSelf()
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, timeLimit)
	defer cancel()
	b.ctx, b.report = ctx, newReport()
	began := time.Now()
	for _, s := range scenarios {
		if slices.Contains(wanted, s.name) {
			b.report.scenario = s.name
			if err := s.run(b); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	b.report.finish(time.Since(began))
	b.report.print(os.Stdout)
	data, _ := json.Marshal(b.report)
	return errors.Join(writeIfNamed(*jsonPath, append(data, '\n')), writeIfNamed(*chartPath, b.report.chart()))
}

// splitNames splits at commas, but for those in a number, as in "1,500 connections".
func splitNames(list string) []string {
	return regexp.MustCompile(`(?:\d,\d{3}|[^,])+`).FindAllString(list, -1)
}

// matching returns the names that a list of patterns chooses.
func matching(names []string, patterns string) (chosen []string, err error) {
	for pattern := range strings.SplitSeq(patterns, ",") {
		before := len(chosen)
		for _, name := range names {
			if matches, err := path.Match(pattern, name); err == nil && matches {
				chosen = append(chosen, name)
			}
		}
		if len(chosen) == before {
			return nil, fmt.Errorf("-scenario: %q is not one of %v", pattern, names)
		}
	}
	return chosen, nil
}

// pinSelf starts again on one core, which also sizes the Go runtime for it.
func pinSelf() error {
	taskset, err := exec.LookPath("taskset")
	if err != nil {
		return err
	}
	return syscall.Exec(taskset, append([]string{"taskset", "-c", loadCore}, os.Args...), os.Environ())
}

func writeIfNamed(file string, data []byte) error {
	if file == "" {
		return nil
	}
	return os.WriteFile(file, data, 0o644)
}

func (b *bench) scaled(n int) int { return max(2, int(float64(n)*b.scale)) }

// compare measures the contenders in turn, each time on a fresh server.
func (b *bench) compare(contenders []*contender, measure func(*server) (figures, error)) error {
	return b.takeTurns(contenders, func(c *contender) (figures, error) { return b.onFresh(c, nil, measure) })
}

func (b *bench) onFresh(c *contender, flags []string, measure func(*server) (figures, error)) (figures, error) {
	s, err := b.start(c, flags...)
	if err != nil {
		return nil, err
	}
	measured, err := measure(s)
	return measured, errors.Join(err, s.stop())
}

func (b *bench) takeTurns(contenders []*contender, measure func(*contender) (figures, error)) error {
	for round := range b.rounds {
		for _, c := range contenders {
			if len(b.only) > 0 && !slices.Contains(b.only, c.name) {
				continue
			}
			measured, err := measure(c)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			b.record(c.name, round, measured)
		}
	}
	return nil
}

func (b *bench) record(contender string, round int, measured figures) {
	b.report.add(contender, measured)
	fmt.Fprintf(os.Stderr, "%-13s %d/%d %-18s %v\n", b.report.scenario, round+1, b.rounds, contender, measured)
}
