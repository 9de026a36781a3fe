// Package logging makes the command's log: one line per event, never sampled,
// with a bound on refusals, and unable to hold up whoever writes to it.
package logging

import (
	"io"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

// Of each level and logger, so many refusals a second are written. A flood of
// expired tokens therefore hides no warning, and one of junk no security event.
const (
	refusalRate  = 50
	refusalBurst = 500
)

// New returns a logger that writes JSON lines, or with console lines for people.
// Its Sync waits a bounded time for them to be written. The entries also go to
// the taps.
func New(output io.Writer, console bool, level zapcore.Level, taps ...zapcore.Core) *zap.Logger {
	format := zapcore.EncoderConfig{
		MessageKey: "type", LevelKey: "level", TimeKey: "timestamp",
		EncodeLevel: zapcore.LowercaseLevelEncoder,
		EncodeTime:  func(t time.Time, into zapcore.PrimitiveArrayEncoder) { into.AppendInt64(t.UnixMilli()) },
	}
	encoder := zapcore.NewJSONEncoder(format)
	if console {
		format.EncodeTime, format.ConsoleSeparator = zapcore.TimeEncoderOfLayout("15:04:05.000"), " "
		encoder = zapcore.NewConsoleEncoder(format)
	}
	queue := &queue{output: output}
	core := zapcore.NewTee(append(taps, zapcore.NewCore(encoder, queue, level))...)
	plain := zap.New(core)
	queue.reportLoss = func(lines int) { plain.Error("log_dropped", zap.Int("count", lines)) }
	return zap.New(boundedCore{core, &refusalBound{log: plain}})
}

// boundedCore limits the entries of the logger named "refusal" and its children.
type boundedCore struct {
	zapcore.Core
	bound *refusalBound
}

func (c boundedCore) With(fields []zapcore.Field) zapcore.Core {
	return boundedCore{c.Core.With(fields), c.bound}
}

func (c boundedCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if strings.HasPrefix(entry.LoggerName, "refusal") && c.Enabled(entry.Level) && !c.bound.allow(entry) {
		return checked
	}
	return c.Core.Check(entry, checked)
}

func (c boundedCore) Sync() error {
	c.bound.report()
	return c.Core.Sync()
}

type bucket struct {
	logger string
	level  zapcore.Level
}

type refusalBound struct {
	log *zap.Logger

	mu         sync.Mutex
	limiters   map[bucket]*rate.Limiter
	suppressed map[string]int // by type, since the last report
}

func (b *refusalBound) allow(entry zapcore.Entry) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	key := bucket{entry.LoggerName, entry.Level}
	if b.limiters == nil {
		b.limiters = map[bucket]*rate.Limiter{}
	}
	if b.limiters[key] == nil {
		b.limiters[key] = rate.NewLimiter(refusalRate, refusalBurst)
	}
	if b.limiters[key].AllowN(entry.Time, 1) {
		return true
	}
	if b.suppressed == nil {
		b.suppressed = map[string]int{}
		time.AfterFunc(time.Second, b.report)
	}
	b.suppressed[entry.Message]++
	return false
}

func (b *refusalBound) report() {
	b.mu.Lock()
	suppressed := b.suppressed
	b.suppressed = nil
	b.mu.Unlock()
	for event, count := range suppressed {
		b.log.Warn("log_suppressed", zap.String("event", event), zap.Int("count", count))
	}
}
