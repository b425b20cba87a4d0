# The SELinux module. Included by install.mk.

# tfactl names this directory in its advice, so PREFIX does not move it.
selinux_dir = /usr/share/tfa/selinux
selinux_sources = $(addprefix packaging/selinux/tfa.,te fc if)
selinux_build = $(CARGO_TARGET_DIR)/selinux
SELINUX_DEVEL ?= /usr/share/selinux/devel/Makefile

# The source is always installed, so that a host can compile the module for its own policy.
installed_programs += packaging/selinux/module:$(selinux_dir)/module
installed_data += $(foreach file,$(selinux_sources) $(wildcard $(selinux_build)/tfa.pp), \
	$(file):$(selinux_dir)/$(notdir $(file)))

.PHONY: selinux check-selinux test-selinux

build: $(if $(wildcard $(SELINUX_DEVEL)),selinux)

selinux: $(selinux_build)/tfa.pp

$(selinux_build)/tfa.pp: $(selinux_sources)
	@[ -f $(SELINUX_DEVEL) ] || { \
		echo "make selinux needs selinux-policy-dev (on Fedora: selinux-policy-devel)" >&2; exit 1; }
	@mkdir -p $(@D)
	cp $^ $(@D)
	MAKEFLAGS= $(MAKE) -C $(@D) -f $(SELINUX_DEVEL) tfa.pp

check-selinux: test-packages
	@tests/as-root tests/selinux/compile

test-selinux: test-packages
	$(cargo) build --locked --workspace
	@set -e; dist=$$(mktemp -d); trap 'rm -r "$$dist"' EXIT; \
	$(MAKE) --assume-old=build deb PROFILE=debug DISTDIR="$$dist"; \
	tests/as-root tests/selinux/run "$$dist"
