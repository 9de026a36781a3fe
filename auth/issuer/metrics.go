package issuer

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
)

type metrics struct {
	logins, storeErrors    prometheus.Counter
	rotations, revocations *prometheus.CounterVec
}

func newMetrics(s *Issuer) (*metrics, error) {
	m := &metrics{
		logins:      prometheus.NewCounter(prometheus.CounterOpts{Name: "signalhub_logins_total", Help: "Families started."}),
		storeErrors: prometheus.NewCounter(prometheus.CounterOpts{Name: "signalhub_store_errors_total", Help: "Failed calls to the token store."}),
		rotations: prometheus.NewCounterVec(
			prometheus.CounterOpts{Name: "signalhub_rotations_total", Help: "Refresh tokens presented."}, []string{"outcome"}),
		revocations: prometheus.NewCounterVec(
			prometheus.CounterOpts{Name: "signalhub_revocations_total", Help: "Revocations made on this node."}, []string{"reason"}),
	}
	m.revocations.WithLabelValues(string(ReasonReuseDetected)) // so that an alert sees the first one as a rise
	up := prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "signalhub_store_up", Help: "1 while the token store can be read, else 0."},
		func() float64 {
			if s.follower.health() != nil {
				return 0
			}
			return 1
		})
	r := s.config.Metrics
	if r == nil {
		return m, nil
	}
	return m, errors.Join(r.Register(m.logins), r.Register(m.storeErrors), r.Register(m.rotations), r.Register(m.revocations), r.Register(up))
}
