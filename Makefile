# make           builds          make demo   a login over SSH, on a throwaway host
# make install   installs        make test   every test
# make man       manual pages    make bench  the benchmark

CARGO ?= cargo
CARGO_TARGET_DIR ?= target
PROFILE ?= release

debug_dir = $(abspath $(CARGO_TARGET_DIR))/debug
# Root runs what the user has built, and never cargo itself.
as_root = tests/as-root env TFA_BUILD_DIR=$(or $(TFA_BUILD_DIR),$(debug_dir))

.PHONY: build test-packages test demo bench

PKG_CONFIG ?= pkg-config
has_build_tools = echo '\#include <security/pam_appl.h>' | $(CC) $(CPPFLAGS) -E - && $(PKG_CONFIG) --exists openssl
name_build_tools = { $(has_build_tools); } >/dev/null 2>&1 || printf '%s\n' >&2 \
	"A C compiler, pkg-config, or the headers of PAM or OpenSSL seem to be missing. On Debian:" \
	"    sudo apt install gcc libc6-dev libpam0g-dev libssl-dev pkgconf"

cargo_build = $(CARGO) build --locked --profile $(PROFILE:debug=dev) -p pam_tfa -p tfad -p tfactl

# The check only advises, since a cross build or a packager may keep these elsewhere. It speaks
# again after a failure, when cargo's output has pushed it off the screen.
build:
	@$(name_build_tools)
	@echo '$(cargo_build)'; $(cargo_build) || { $(name_build_tools); exit 1; }

test-packages:
	@tests/install-packages tests/packages-demo.txt tests/packages.txt

test: test-packages
	@tests/as-root true
	$(CARGO) build --locked --workspace
	$(CARGO) test --locked --workspace --no-fail-fast \
		--config 'target."cfg(unix)".runner = "$(CURDIR)/$(as_root)"' -- --include-ignored $(ONLY)

demo:
	@tests/install-packages tests/packages-demo.txt
	$(CARGO) build --locked --workspace
	@$(as_root) $(debug_dir)/tfa-demo

# Each fuzz target for FUZZ_SECONDS.
FUZZ_SECONDS ?= 180
.PHONY: fuzz
fuzz:
	tests/fuzz/run $(FUZZ_SECONDS)

bench: build
	@tests/install-packages tests/packages-demo.txt tests/packages-bench.txt
	$(CARGO) build --locked --workspace --bin tfa-bench
	@tests/as-root env TFA_BUILD_DIR=$(abspath $(CARGO_TARGET_DIR))/$(PROFILE) \
		TMPDIR=$(or $(TMPDIR),/var/tmp) $(debug_dir)/tfa-bench $(ONLY)

# The roff in packaging/man/ is generated from docs/man/, and committed.
.PHONY: man check-man
man:
	@tests/install-packages packaging/man/packages.txt
	packaging/man/generate packaging/man

check-man:
	@tests/install-packages packaging/man/packages.txt
	@set -e; fresh=$$(mktemp -d); trap 'rm -r "$$fresh"' EXIT; packaging/man/generate "$$fresh"; \
	for page in "$$fresh"/*; do \
		diff -u "packaging/man/$${page##*/}" "$$page" || { echo "The roff is out of date. Run: make man" >&2; exit 1; }; \
	done

include packaging/install.mk
