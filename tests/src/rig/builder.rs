use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Mutex;

use super::Rig;
use super::users::Users;
use crate::process::Capture;

#[must_use]
pub struct RigBuilder {
    config: String,
    users: Users,
    environment: Vec<(String, OsString)>,
    preloads: Vec<String>,
    shims: Vec<String>,
    socket: bool,
    bus: bool,
    fake_clock: bool,
}

impl Rig {
    pub fn builder() -> RigBuilder {
        let builder = RigBuilder {
            config: String::new(),
            users: Users::default(),
            environment: Vec::new(),
            preloads: vec!["libnss_wrapper.so".into()],
            shims: Vec::new(),
            socket: true,
            bus: false,
            fake_clock: false,
        };
        builder.user("alice").user("bob")
    }
}

impl RigBuilder {
    /// The text of tfad.toml, in which `{dir}` stands for the rig's directory.
    pub fn config(mut self, config: &str) -> Self {
        self.config = config.into();
        self
    }

    pub fn user(mut self, name: &str) -> Self {
        if !self.users.names.iter().any(|known| known == name) {
            self.users.names.push(name.into());
        }
        self
    }

    pub fn group(mut self, name: &str, members: &[&str]) -> Self {
        let members = members.iter().map(|&member| member.into()).collect();
        self.users.groups.push((name.into(), members));
        self
    }

    /// A private bus beside the direct socket.
    pub fn bus(mut self) -> Self {
        self.bus = true;
        self
    }

    /// A private bus, and no direct socket.
    pub fn bus_only(mut self) -> Self {
        self.socket = false;
        self.bus()
    }

    /// A variable for the daemon. It outranks the rig's own.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.environment.push((name.into(), value.as_ref().into()));
        self
    }

    /// One more library in the daemon's `LD_PRELOAD`, ahead of the others.
    pub fn preload(mut self, library: &str) -> Self {
        self.preloads.insert(0, library.into());
        self
    }

    /// Compiles `tests/shims/NAME.c`, and preloads it into the daemon.
    pub fn shim(mut self, name: &str) -> Self {
        self.shims.push(name.into());
        self.preload(&format!("./{name}.so"))
    }

    /// The daemon's wall clock follows [`Rig::set_clock`].
    pub fn fake_clock(mut self) -> Self {
        self.fake_clock = true;
        // The dynamic loader expands `$LIB`.
        self.preload("/usr/$LIB/faketime/libfaketimeMT.so.1")
    }

    #[track_caller]
    pub fn start(self) -> Rig {
        let rig = self.build();
        rig.start();
        rig
    }

    /// Everything but the daemon, for a test that prepares files first.
    pub fn build(self) -> Rig {
        let dir = tempfile::Builder::new().prefix("tfa-").tempdir().unwrap();
        fs::set_permissions(&dir, Permissions::from_mode(0o755)).unwrap();
        self.users.write(dir.path());

        let mut environment = vec![("LD_PRELOAD".into(), self.preloads.join(":").into())];
        if self.fake_clock {
            environment.extend([
                ("FAKETIME_TIMESTAMP_FILE".into(), dir.path().join("clock").into()),
                ("FAKETIME_NO_CACHE".into(), "1".into()),
                ("FAKETIME_DONT_FAKE_MONOTONIC".into(), "1".into()),
                ("NO_FAKE_STAT".into(), "1".into()),
            ]);
        }
        environment.extend(self.environment);

        let rig = Rig {
            daemon: Mutex::default(),
            bus: Mutex::default(),
            log: Capture::new(),
            users: self.users,
            environment,
            has_socket: self.socket,
            has_bus: self.bus,
            dir,
        };
        rig.write_config(&self.config);
        rig.set_clock(0);
        for shim in &self.shims {
            rig.shim(shim);
        }
        if self.bus {
            rig.start_bus();
        }
        rig
    }
}
