package main

// bestPeer stands for whichever peer has the lowest figure in a round.
const bestPeer = "best peer"

// peerComparisons are the targets against the peers, each with the hub's defaults beside it.
func peerComparisons() (all []ratio) {
	row := func(scenario, figure string, of *contender, to string, target float64, beside ...*contender) {
		all = append(all, ratio{Scenario: scenario, Figure: figure, Of: of.name, To: to, Target: target, charted: true})
		for _, other := range beside {
			all = append(all, ratio{Scenario: scenario, Figure: figure, Of: other.name, To: to})
		}
	}
	row("idle", idleMemory, hubDefault, centrifugeLean.name, 0.45, hubCompact)
	row("bytes", bytesPerDelivery, hubDefault, "", 220)
	row("fan-out", cpuPerDelivery, hubCompact, bun.name, 1, hubDefault)
	row("fan-out", cpuPerDelivery, hubEnvelope, centrifuge.name, 0.75, hubDefault)
	row("one-to-one", cpuPerMessage, hubCompact, bestPeer, 0.85, hubDefault, hubBatched)
	row("latency", latencyP50, hubCompact, bun.name, 1.3, hubDefault)
	row("latency", latencyP99, hubCompact, bestPeer, 1, hubDefault)
	row("connect", cpuPerConnect, hubCompact, bun.name, 1.7, hubDefault)
	row("refresh-storm", cpuPerRefresh, hubCompact, bun.name, 1.5, hubDefault)
	row("refresh-storm", trafficP99, hubCompact, centrifuge.name, 1, hubDefault)
	return all
}
