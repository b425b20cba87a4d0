# Tarballs and packages. `make deb` and `make rpm` pack what `make` has built.
# `make dist`, `make dsc` and `make srpm` pack the last commit.

VERSION ?= $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
DISTDIR ?= $(CARGO_TARGET_DIR)/dist
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || date +%s)

# In both formats ~ sorts a pre-release before its release.
package_version = $(subst -,~,$(VERSION))
package_environment = PROFILE=$(PROFILE) CARGO_TARGET_DIR="$(abspath $(CARGO_TARGET_DIR))" \
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH)
# A debug package is for tests, where speed matters more than size.
ifeq ($(PROFILE),debug)
deb_compression = DPKG_DEB_COMPRESSOR_TYPE=gzip DPKG_DEB_COMPRESSOR_LEVEL=1
rpm_compression = --define '_binary_payload w1.gzdio'
endif

release = tfa-$(package_version)
tarball = $(abspath $(DISTDIR))/$(release).tar.gz
vendor_tarball = $(abspath $(DISTDIR))/$(release)-vendor.tar.gz

# $(call require,PROGRAM,PACKAGE)
require = command -v $(1) >/dev/null || { echo "make $@ needs $(1): install $(2)" >&2; exit 1; }
in_stage = set -e; umask 022; mkdir -p "$(DISTDIR)"; \
	stage=$$(mktemp -d "$(abspath $(DISTDIR))/.$@.XXXXXX"); trap 'rm -rf "$$stage"' EXIT
# $(call deliver,FILES) moves them from the stage to DISTDIR.
deliver = for file in $(1); do mv "$$file" "$(DISTDIR)"; echo "Made $(DISTDIR)/$${file\#\#*/}"; done
# $(call pack,NAME) packs that directory of the stage, with nothing in it of this machine or this hour.
pack = LC_ALL=C tar --create --directory "$$stage" --format=gnu --sort=name --mtime=@$(SOURCE_DATE_EPOCH) \
	--owner=0 --group=0 --numeric-owner --mode=u+w,go-w,a+rX,a-s --use-compress-program='gzip -n' $(1)
set_deb_version = sed -i '1s/(.*-/($(package_version)-/'
set_rpm_version = sed 's/^\(Version: *\).*/\1$(package_version)/'
rpmbuild = MAKEFLAGS= rpmbuild --quiet --define "_topdir $$stage" --define "_dbpath $$stage/db"

.PHONY: deb rpm dist dsc srpm copyright check-copyright

deb: build
	@$(call require,dh,debhelper)
	@$(in_stage); \
	mkdir "$$stage/tfa"; cp -r packaging/debian "$$stage/tfa"; \
	$(set_deb_version) "$$stage/tfa/debian/changelog"; \
	(cd "$$stage/tfa" && $(package_environment) $(deb_compression) TFA_SOURCE="$(CURDIR)" \
		DEB_RULES_REQUIRES_ROOT=no MAKEFLAGS= debian/rules binary); \
	$(call deliver,"$$stage"/*.deb)

rpm: build
	@$(call require,rpmbuild,rpm-build (on Debian: rpm))
	@$(in_stage); \
	$(set_rpm_version) packaging/tfa.spec >"$$stage/tfa.spec"; \
	$(package_environment) $(rpmbuild) -bb --with prebuilt $(rpm_compression) \
		$(if $(filter bundled,$(SQLITE)),--with bundled_sqlite) --define 'tfa_source $(CURDIR)' "$$stage/tfa.spec"; \
	$(call deliver,"$$stage"/RPMS/*/*.rpm)

dist:
	@[ -e .git ] || { echo "make $@ packs the last commit, and needs a git checkout." >&2; exit 1; }
	@git diff --quiet HEAD || echo "Changes that are not committed are left out." >&2
	@$(in_stage); \
	git archive --prefix=$(release)/ --output="$$stage/commit.tar" HEAD; \
	tar --extract --file "$$stage/commit.tar" --directory "$$stage"; \
	$(call pack,$(release)) --file "$$stage/$(notdir $(tarball))"; \
	(cd "$$stage/$(release)" && CARGO='$(CARGO)' packaging/vendor ../vendor); \
	$(call pack,vendor) --file "$$stage/$(notdir $(vendor_tarball))"; \
	$(call deliver,"$$stage"/*.tar.gz)

dsc: dist
	@$(call require,dpkg-source,dpkg-dev)
	@$(in_stage); \
	(cd "$$stage"; \
		cp "$(tarball)" tfa_$(package_version).orig.tar.gz; \
		cp "$(vendor_tarball)" tfa_$(package_version).orig-vendor.tar.gz; \
		tar --extract --file "$(tarball)"; tar --extract --file "$(vendor_tarball)" --directory $(release); \
		cp -r $(release)/packaging/debian $(release); \
		$(set_deb_version) $(release)/debian/changelog; \
		SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) dpkg-source -q --build $(release)); \
	$(call deliver,"$$stage"/tfa_*)

srpm: dist
	@$(call require,rpmbuild,rpm-build (on Debian: rpm))
	@$(in_stage); \
	git show HEAD:packaging/tfa.spec | $(set_rpm_version) >"$$stage/tfa.spec"; \
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) $(rpmbuild) -bs --define '_sourcedir $(abspath $(DISTDIR))' "$$stage/tfa.spec"; \
	$(call deliver,"$$stage"/SRPMS/*.rpm)

# The paragraphs about crates in the copyright file are generated, and committed.
fresh_copyright = $(in_stage); CARGO='$(CARGO)' packaging/vendor "$$stage/vendor"; \
	packaging/copyright.py packaging/debian/copyright "$$stage/vendor" >"$$stage/copyright"

copyright:
	@$(fresh_copyright); cp "$$stage/copyright" packaging/debian/copyright

check-copyright:
	@$(fresh_copyright); diff -u packaging/debian/copyright "$$stage/copyright" || \
		{ echo "The copyright file is out of date. Run: make copyright" >&2; exit 1; }
