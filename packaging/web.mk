# `make install-web` and `make uninstall-web`: the web page, which is optional. Included by install.mk.

web_program = $(built)/tfa-web:$(SBINDIR)/tfa-web
web_data = \
	$$made/tfa-web.service:$(UNITDIR)/tfa-web.service \
	packaging/systemd/sysusers-web.conf:$(SYSUSERSDIR)/tfa-web.conf \
	packaging/man/tfa-web.8:$(MANDIR)/man8/tfa-web.8

.PHONY: install-web uninstall-web

install-web:
	@$(call require_built,tfa-web)
	@set -e; umask 022; made=$$(mktemp -d); trap 'rm -r "$$made"' EXIT; \
	sed 's|@SBINDIR@|$(SBINDIR)|' packaging/systemd/tfa-web.service.in >"$$made/tfa-web.service"; \
	$(define_put); \
	put 755 "$(web_program)"; \
	for pair in $(web_data); do put 644 "$$pair"; done; \
	mkdir -p "$(DESTDIR)/etc/tfa-web"
	@set -e; if $(on_live_systemd); then \
		systemd-sysusers tfa-web.conf; \
		if [ -e /sys/fs/selinux/enforce ]; then restorecon -RF /etc/tfa-web "$(SBINDIR)/tfa-web" || true; fi; \
		systemctl daemon-reload; \
		systemctl try-restart tfa-web.service; \
	fi
	@[ -n "$(DESTDIR)" ] || printf '%s\n' "" "tfa-web is installed, and is off. Add [web] to /etc/tfa/tfad.toml (see tfa-web(8)), then:" \
		"    tfactl reload" "    systemctl enable --now tfa-web"

uninstall-web:
	@set -e; if $(on_live_systemd) && [ -f "$(UNITDIR)/tfa-web.service" ]; then \
		systemctl disable --now tfa-web.service; \
	fi
	@set -e; for pair in $(web_program) $(web_data); do rm -fv "$(DESTDIR)$${pair##*:}"; done
	@rmdir "$(DESTDIR)/etc/tfa-web" 2>/dev/null || true
	@if $(on_live_systemd); then systemctl daemon-reload; fi
