//! sshd's effective settings, and the ways of logging in that they allow.

use std::collections::BTreeMap;

use glob::Pattern;
use nix::unistd::User;

use super::config::{METHODS, MatchBlock};

/// Methods that together let a user in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way(Vec<String>);

impl Way {
    fn has(&self, method: &str) -> bool {
        self.0.iter().any(|step| step == method)
    }

    pub fn has_key(&self) -> bool {
        self.has("publickey")
    }

    /// Whether PAM runs and can show any prompt.
    pub fn has_prompts(&self) -> bool {
        self.has("keyboard-interactive")
    }

    /// Whether PAM runs, with each of its prompts answered by the password.
    pub fn has_password(&self) -> bool {
        self.has("password")
    }

    pub fn runs_pam(&self) -> bool {
        self.has_prompts() || self.has_password()
    }

    /// Whether the way proves something besides what PAM asks for.
    pub fn has_other_proof(&self) -> bool {
        self.has_key() || self.has("hostbased") || self.has("gssapi-with-mic")
    }

    /// Returns this way with its password asked at a prompt, which lets PAM ask for a code too.
    #[must_use]
    pub fn prompted(&self) -> Self {
        let mut steps = self.0.clone();
        if self.has_password() {
            steps.retain(|step| !matches!(step.as_str(), "password" | "keyboard-interactive"));
            steps.push("keyboard-interactive".into());
        }
        Self(steps)
    }

    /// Returns `ways` as a value of `AuthenticationMethods`.
    pub fn list(ways: impl IntoIterator<Item = Self>) -> String {
        let mut names = Vec::new();
        for name in ways.into_iter().map(|way| way.name()) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names.join(" ")
    }

    pub fn name(&self) -> String {
        self.0.join(",")
    }
}

/// The output of `sshd -T`.
#[derive(Clone, Debug, Default)]
pub struct Settings(BTreeMap<String, Vec<String>>);

impl Settings {
    pub fn parse(output: &str) -> Self {
        let mut settings = Self::default();
        for (keyword, value) in output.lines().filter_map(|line| line.split_once(' ')) {
            let values = settings.0.entry(keyword.to_ascii_lowercase()).or_default();
            values.push(value.into());
        }
        settings
    }

    /// The first value of `keyword`, in any letter case. Empty if there is none.
    pub fn get(&self, keyword: &str) -> &str {
        let values = self.0.get(&keyword.to_ascii_lowercase());
        values.and_then(|values| values.first()).map_or("", String::as_str)
    }

    pub fn is_on(&self, keyword: &str) -> bool {
        self.get(keyword).eq_ignore_ascii_case("yes")
    }

    /// The PAM service that sshd runs in place of the usual one, as newer versions can.
    pub fn other_service(&self) -> Option<&str> {
        let name = self.get("pamservicename");
        (!name.is_empty() && !name.eq_ignore_ascii_case(super::SERVICE)).then_some(name)
    }

    /// Returns the settings for a connection that `block`, and no other block, matches.
    #[must_use]
    pub fn within(&self, block: &MatchBlock) -> Self {
        let mut settings = self.clone();
        // The first value of a keyword counts.
        for (keyword, value) in block.settings.iter().rev() {
            settings.0.insert(keyword.clone(), vec![value.clone()]);
        }
        settings
    }

    /// Returns the ways that `AuthenticationMethods` names, whether or not they are turned on.
    pub fn listed_ways(&self) -> Vec<Way> {
        let lists = self.get("authenticationmethods").split_whitespace().filter(|it| *it != "any");
        let without_device = |step: &str| step.split(':').next().unwrap_or(step).to_owned();
        lists.map(|list| Way(list.split(',').map(without_device).collect())).collect()
    }

    /// Returns the ways in which a login can succeed.
    pub fn ways(&self) -> Vec<Way> {
        let is_on = |method: &String| match method.as_str() {
            "keyboard-interactive" if !self.is_on("usepam") => false,
            _ => METHODS.iter().any(|(name, setting)| name == method && self.is_on(setting)),
        };
        let mut ways = self.listed_ways();
        if ways.is_empty() {
            ways.extend(METHODS.map(|(name, _)| Way(vec![name.into()])));
        }
        ways.retain(|way| way.0.iter().all(is_on) && !self.refuses_connections());
        ways
    }

    pub fn refuses_connections(&self) -> bool {
        self.is_on("refuseconnection")
    }

    /// Whether sshd lets `user` run only the commands that are fixed in `authorized_keys`.
    pub fn forces_commands(&self, user: &User) -> bool {
        user.uid.is_root() && self.get("permitrootlogin") == "forced-commands-only"
    }

    /// Whether sshd lets `user` answer prompts at all. It does not for root, as a rule.
    pub fn lets_type(&self, user: &User) -> bool {
        !user.uid.is_root() || self.is_on("permitrootlogin")
    }

    /// Whether `user`, who is in `groups`, may log in from somewhere.
    pub fn admits(&self, user: &User, groups: &[String]) -> bool {
        let name = std::slice::from_ref(&user.name);
        let fits = |pattern: &str, names: &[String]| {
            Pattern::new(pattern).is_ok_and(|glob| names.iter().any(|name| glob.matches(name)))
        };
        let list = |keyword: &str| self.0.get(keyword).map_or(&[][..], Vec::as_slice);
        let denied = |keyword, names| list(keyword).iter().any(|pattern| fits(pattern, names));
        let allowed = |keyword, names| {
            let mut patterns = list(keyword).iter().filter_map(|entry| entry.split('@').next());
            list(keyword).is_empty() || patterns.any(|pattern| fits(pattern, names))
        };
        (!user.uid.is_root() || self.get("permitrootlogin") != "no")
            && !self.refuses_connections()
            && !denied("denyusers", name)
            && !denied("denygroups", groups)
            && allowed("allowusers", name)
            && allowed("allowgroups", groups)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ways(output: &str) -> Vec<String> {
        Settings::parse(output).ways().iter().map(Way::name).collect()
    }

    #[test]
    fn a_match_block_can_send_its_logins_to_another_pam_service() {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, "Match User a\nPAMServiceName remote\n").unwrap();
        let blocks = crate::system::sshd::config::match_blocks(config.path()).unwrap();
        let settings = Settings::parse("pamservicename sshd\n");
        assert_eq!(settings.other_service(), None);
        assert_eq!(settings.within(&blocks[0]).other_service(), Some("remote"));
    }

    #[test]
    fn a_way_in_needs_each_of_its_methods_turned_on() {
        let on = "pubkeyauthentication yes\nkbdinteractiveauthentication yes\n";
        assert_eq!(ways(on), ["publickey"], "prompts need PAM");
        assert_eq!(ways(&format!("{on}usepam yes")), ["publickey", "keyboard-interactive"]);
        let lists = "authenticationmethods publickey,password publickey,keyboard-interactive:pam";
        assert_eq!(ways(&format!("{on}usepam yes\n{lists}")), ["publickey,keyboard-interactive"]);
    }
}
