use super::Host;

#[must_use]
pub struct HostBuilder {
    users: Vec<String>,
    config: Option<String>,
    services: Vec<String>,
    scripts: Vec<String>,
}

impl Host {
    /// A host with the users `alice` and `bob`, on which no service is protected yet.
    pub fn builder() -> HostBuilder {
        HostBuilder {
            users: vec!["alice".into(), "bob".into()],
            config: None,
            services: Vec::new(),
            scripts: Vec::new(),
        }
    }
}

impl HostBuilder {
    pub fn user(mut self, name: &str) -> Self {
        self.users.push(name.into());
        self
    }

    /// The text of /etc/tfa/tfad.toml.
    pub fn config(mut self, config: &str) -> Self {
        self.config = Some(config.into());
        self
    }

    /// Adds `auth required pam_tfa.so` to these services by hand, and for sshd turns
    /// keyboard-interactive on in place of password authentication.
    pub fn protect(mut self, services: &[&str]) -> Self {
        self.services.extend(services.iter().map(|&service| service.into()));
        self
    }

    /// A script for root to run before the bus, tfad and sshd start.
    pub fn prepare(mut self, script: &str) -> Self {
        self.scripts.push(script.into());
        self
    }

    #[track_caller]
    pub fn start(self) -> Host {
        let host = self.build();
        host.start_bus();
        host.start_tfad();
        host.start_sshd();
        host
    }

    /// The host with nothing running on it.
    #[track_caller]
    pub fn build(self) -> Host {
        let host = Host::boot();
        host.sh(include_str!("install.sh")).ok();
        for user in &self.users {
            host.add_user(user);
        }
        if let Some(config) = &self.config {
            host.write("/etc/tfa/tfad.toml", config);
        }
        for service in &self.services {
            let file = format!("/etc/pam.d/{service}");
            let stock = host.read(&file);
            let password = "@include common-auth\n";
            assert!(stock.contains(password), "{file} is not Debian's");
            let both = format!("{password}auth required pam_tfa.so\n");
            host.write(&file, stock.replace(password, &both));
            if service == "sshd" {
                let settings = "KbdInteractiveAuthentication yes\nPasswordAuthentication no\n";
                host.write("/etc/ssh/sshd_config.d/50-by-hand.conf", settings);
            }
        }
        for script in &self.scripts {
            host.sh(script).ok();
        }
        host
    }
}
