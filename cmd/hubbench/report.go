package main

import (
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

// figures are the results of one measurement, by name.
type figures map[string]float64

func (f figures) String() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(f)) {
		parts = append(parts, short(f[name])+" "+name)
	}
	return strings.Join(parts, "; ")
}

func short(value float64) string {
	if math.Abs(value) >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

type report struct {
	Machine string   `json:"machine"`
	Seconds int      `json:"seconds"`
	Series  []series `json:"series"`
	Ratios  []ratio  `json:"ratios"`

	scenario string // under way
}

// series is one figure of one contender, over the rounds.
type series struct {
	Scenario  string    `json:"scenario"`
	Figure    string    `json:"figure"`
	Contender string    `json:"contender"`
	Samples   []float64 `json:"samples"`
	spread
}

type spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

func spreadOf(samples []float64) spread {
	sorted := slices.Sorted(slices.Values(samples))
	n := len(sorted)
	return spread{(sorted[(n-1)/2] + sorted[n/2]) / 2, sorted[0], sorted[n-1]}
}

func (s spread) String() string {
	return fmt.Sprintf("%s (%s–%s)", short(s.Median), short(s.Min), short(s.Max))
}

// ratio compares two series round by round. Lower is better. Without To, the target bounds Of itself.
type ratio struct {
	Scenario string  `json:"scenario"`
	Figure   string  `json:"figure"`
	Of       string  `json:"of"`
	To       string  `json:"to,omitzero"`
	Target   float64 `json:"target,omitzero"`
	// Difference is set where the target bounds Of less To, and not their quotient.
	Difference bool `json:"difference,omitzero"`
	spread

	charted bool
}

func (r ratio) between(of, to float64) float64 {
	if r.Difference {
		return of - to
	}
	return of / to
}

func (r ratio) formula() string {
	if r.To == "" {
		return r.Of
	}
	if r.Difference {
		return r.Of + " − " + r.To
	}
	return r.Of + " ÷ " + r.To
}

func (r ratio) verdict() string {
	switch {
	case r.Target == 0:
		return ""
	case r.Median <= r.Target:
		return fmt.Sprintf("at most %g: holds", r.Target)
	}
	return fmt.Sprintf("at most %g: MISSED", r.Target)
}

// flat is the most that ten times the size may add to the cost of each unit.
const flat = 1.3

func soloComparisons() []ratio {
	return []ratio{
		{Scenario: "rotation", Figure: rotationsPerSecond, Of: "sqlite, 10,000 logins", To: "sqlite, 100,000 logins", Target: flat},
		{Scenario: "rotation", Figure: rotationsPerSecond, Of: "redis, 10,000 logins", To: "redis, 100,000 logins", Target: flat},
		{Scenario: "growth", Figure: cpuPerConnect, Of: "15,000 connections", To: "1,500 connections", Target: flat},
		{Scenario: "growth", Figure: idleMemory, Of: "15,000 connections", To: "1,500 connections", Target: flat},
		{Scenario: "growth", Figure: cpuPerKiB, Of: "512 KiB messages", To: "1 KiB messages", Target: flat},
		{Scenario: "logout", Figure: cpuPerLogout, Of: "15,000 connections", To: "1,500 connections", Target: flat},
	}
}

func newReport() report {
	info, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(info), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	return report{Machine: fmt.Sprintf("%s, %d cores, %s %s/%s", model, strings.Count(string(info), "processor\t"), runtime.Version(), runtime.GOOS, runtime.GOARCH)}
}

func (r *report) find(scenario, figure, contender string) *series {
	for i := range r.Series {
		if s := &r.Series[i]; s.Scenario == scenario && s.Figure == figure && s.Contender == contender {
			return s
		}
	}
	return nil
}

func (r *report) add(contender string, measured figures) {
	for _, figure := range slices.Sorted(maps.Keys(measured)) {
		if r.find(r.scenario, figure, contender) == nil {
			r.Series = append(r.Series, series{Scenario: r.scenario, Figure: figure, Contender: contender})
		}
		s := r.find(r.scenario, figure, contender)
		s.Samples = append(s.Samples, measured[figure])
		s.spread = spreadOf(s.Samples)
	}
}

func (r *report) finish(took time.Duration) {
	r.Seconds = int(took.Seconds())
	for _, c := range slices.Concat(peerComparisons(), settingComparisons(), soloComparisons(), resumeComparisons(), storedComparisons(), presenceComparisons()) {
		byRound := r.samples(c.Scenario, c.Figure, c.Of)
		to := r.samples(c.Scenario, c.Figure, c.To)
		if byRound == nil || to == nil && c.To != "" {
			continue
		}
		for i := range to {
			byRound[i] = c.between(byRound[i], to[i])
		}
		c.spread = spreadOf(byRound)
		r.Ratios = append(r.Ratios, c)
	}
}

// samples returns a copy of a contender's figure in each round, or nil if it has not run.
func (r *report) samples(scenario, figure, contender string) []float64 {
	if contender == bestPeer {
		return r.leastOfPeers(scenario, figure)
	}
	if s := r.find(scenario, figure, contender); s != nil {
		return slices.Clone(s.Samples)
	}
	return nil
}

func (r *report) leastOfPeers(scenario, figure string) (least []float64) {
	for _, peer := range []*contender{bun, centrifuge, centrifugeLean, nats} {
		for round, sample := range r.samples(scenario, figure, peer.name) {
			if round == len(least) {
				least = append(least, sample)
			}
			least[round] = min(least[round], sample)
		}
	}
	return least
}

func (r *report) print(output io.Writer) {
	fmt.Fprintf(output, "\n%s; %d s. Median (least–most).\n\n", r.Machine, r.Seconds)
	table := tabwriter.NewWriter(output, 0, 0, 2, ' ', 0)
	for _, s := range r.Series {
		fmt.Fprintf(table, "%s\t%s\t%s\t%v\n", s.Scenario, s.Contender, s.Figure, s.spread)
	}
	fmt.Fprintln(table)
	for _, c := range r.Ratios {
		fmt.Fprintf(table, "%s\t%s\t%s\t%v\t%s\n", c.Scenario, c.Figure, c.formula(), c.spread, c.verdict())
	}
	_ = table.Flush()
}
