package logging

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
)

func TestOnlyRefusalsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var output bytes.Buffer
		log := New(&output, false, zap.InfoLevel)
		for range 2000 {
			log.Info("token_refresh", zap.String("actorId", "a\nb"))
			log.Named("refusal").Info("connect")
		}
		log.Named("refusal").Warn("replay")
		log.Named("refusal.security").Info("replay")
		time.Sleep(2 * time.Second)
		_ = log.Sync()
		for line, want := range map[string]int{
			`{"level":"info","timestamp":946684800000,"type":"token_refresh","actorId":"a\nb"}` + "\n": 2000,
			`"type":"connect"`: refusalBurst,
			`"type":"replay"`:  2,
			`"type":"log_suppressed","event":"connect","count":1500`: 1,
		} {
			if got := strings.Count(output.String(), line); got != want {
				t.Errorf("%s: %d lines, want %d", line, got, want)
			}
		}
	})
}

func TestStalledReaderStallsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		log := New(writer, false, zap.InfoLevel)
		log.Info("first")
		time.Sleep(time.Second)
		for range 20 {
			log.Info("large", zap.String("text", strings.Repeat("x", 1<<20)))
		}
		if log.Sync() == nil {
			t.Error("Sync claims that the lines were written")
		}
		go func() {
			_ = log.Sync()
			_ = writer.Close()
		}()
		output, _ := io.ReadAll(reader)
		if bytes.Count(output, []byte(`"large"`)) != 15 || !bytes.Contains(output, []byte(`"log_dropped","count":5`)) {
			t.Errorf("the log ends with %s", output[len(output)-100:])
		}
	})
}
