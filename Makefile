GOLANGCI_LINT := .tools/golangci-lint-v2.15.0
JS := client/js
NPM_BIN := $(JS)/node_modules/.bin
# go does not look into testdata by itself.
PACKAGES := ./... ./testdata/rig

.PHONY: build run demo test test-go test-js lint fuzz js programs

build:
	CGO_ENABLED=0 go build -trimpath -o bin/signalhub ./cmd/signalhub

run: build
	bin/signalhub serve $(FLAGS)

demo: build
	bin/signalhub demo

test: test-go test-js

test-go: programs js
	RAPID_SEED=1 go test -race -count=1 -parallel 6 ./...

test-js: programs build js
	@if [ -d $(JS)/node_modules ]; then cd $(JS) && node --test --test-concurrency=2 test/*.test.js; \
	else echo "Node.js is missing: no test of $(JS) has run."; fi

lint: $(GOLANGCI_LINT) js
	go vet $(PACKAGES)
	$(GOLANGCI_LINT) run $(PACKAGES)
	$(NPM_BIN)/tsc -p $(JS)/tsconfig.scripts.json
	$(NPM_BIN)/biome check --error-on-warnings .

fuzz:
	go test ./protocol -run '^$$' -fuzz FuzzDecode -fuzztime $(or $(TIME),1m)

# Installs what the tests need, or says what is missing.
programs:
	@.ci/programs

js: programs
	@if command -v npm >/dev/null; then $(MAKE) --no-print-directory $(JS)/node_modules/.package-lock.json && $(NPM_BIN)/tsc -p $(JS); fi

$(JS)/node_modules/.package-lock.json: $(JS)/package-lock.json
	cd $(JS) && npm ci --ignore-scripts --no-audit --no-fund

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/.tools" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv .tools/golangci-lint $@

bench: build programs
	go -C cmd/hubbench build -o ../../bin/ . ./peers
	bin/hubbench $(FLAGS)
