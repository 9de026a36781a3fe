package play

import (
	"context"
	"encoding/xml"
	"fmt"
	"io"
	"strings"
	"time"
)

// Report is what came of some files, in the shape of JUnit's XML.
type Report struct {
	XMLName xml.Name `xml:"testsuites"`
	tally
	Suites []suite `xml:"testsuite"`
}

type tally struct {
	Tests    int `xml:"tests,attr"`
	Failures int `xml:"failures,attr"`
}

type suite struct {
	Name string `xml:"name,attr"`
	tally
	Cases []testCase `xml:"testcase"`
}

type testCase struct {
	Name    string       `xml:"name,attr"`
	File    string       `xml:"classname,attr"`
	Seconds string       `xml:"time,attr"`
	Failure *caseFailure `xml:"failure"`
}

type caseFailure struct {
	Message string `xml:"message,attr"`
	Text    string `xml:",chardata"`
}

// Run plays all conversations in files, one at a time, and tells out of each as it ends. It stops early only if ctx ends.
func Run(ctx context.Context, files []string, play func(context.Context, Conversation) *Failure, out io.Writer) (r Report) {
	for _, file := range files {
		s := suite{Name: escape(file)}
		for _, c := range Read(file) {
			if ctx.Err() != nil {
				break
			}
			began := time.Now()
			failure := play(ctx, c)
			result := testCase{Name: printable(c.Title, 200), File: s.Name, Seconds: fmt.Sprintf("%.3f", time.Since(began).Seconds())}
			if failure == nil {
				_, _ = fmt.Fprintf(out, "ok   %s: %s\n", s.Name, result.Name)
			} else {
				text := failure.Describe(file)
				_, _ = fmt.Fprintf(out, "FAIL %s: %s\n%s\n", s.Name, result.Name, text)
				first, _, _ := strings.Cut(text, "\n")
				result.Failure = &caseFailure{Message: first, Text: text}
				s.Failures++
			}
			s.Tests++
			s.Cases = append(s.Cases, result)
		}
		r.Tests, r.Failures, r.Suites = r.Tests+s.Tests, r.Failures+s.Failures, append(r.Suites, s)
	}
	return r
}

// WriteJUnit writes r as XML.
func (r Report) WriteJUnit(w io.Writer) error {
	text, err := xml.MarshalIndent(r, "", "  ")
	if err == nil {
		_, err = fmt.Fprintf(w, "%s%s\n", xml.Header, text)
	}
	return err
}
