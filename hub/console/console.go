// Package console is the operator's page, and the data that only it needs.
package console

import (
	"embed"
	"io/fs"
	"net/http"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/prometheus/client_golang/prometheus"
)

//go:embed static
var embedded embed.FS

// policy lets the page load nothing from elsewhere, and turn no string into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Page serves the files at / and under /console/. They hold no data, and need no key.
func Page() http.Handler {
	static, _ := fs.Sub(embedded, "static") // fails only for an invalid name
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", http.FileServerFS(static))
	mux.Handle("GET /console/", http.StripPrefix("/console", http.FileServerFS(static)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		mux.ServeHTTP(w, r)
	})
}

// Data serves the total of each counter and gauge, and the recent events. It
// checks no credential: the caller must.
func Data(metrics prometheus.Gatherer, events *Events) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		totals := map[string]float64{}
		families, _ := metrics.Gather() // what could be gathered is still worth showing
		for _, family := range families {
			for _, series := range family.GetMetric() {
				totals[family.GetName()] += series.GetCounter().GetValue() + series.GetGauge().GetValue()
			}
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_ = json.MarshalWrite(w, map[string]any{"now": time.Now().UnixMilli(), "metrics": totals, "events": events.recent()}, jsontext.AllowInvalidUTF8(true))
	})
}
