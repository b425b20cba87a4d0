//! The section `[web]`.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use tfad_api::web::Settings;

use crate::condition::Network;
use crate::values;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Web {
    pub url: Site,
    #[serde(default = "loopback", deserialize_with = "listen")]
    pub listen: SocketAddr,
    #[serde(default, deserialize_with = "values::some_path")]
    pub certificate_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "values::some_path")]
    pub key_file: Option<PathBuf>,
    /// The reverse proxies whose `X-Forwarded-For` is believed.
    #[serde(default)]
    pub trusted_proxies: Vec<Network>,
}

fn loopback() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 8080).into()
}

fn listen<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    let example =
        "`listen` takes an address and a port, such as \"127.0.0.1:8080\" or \"[::]:443\"";
    let text = String::deserialize(input).map_err(|_| Error::custom(example))?;
    text.parse().map_err(|_| Error::custom(example))
}

impl Web {
    pub(crate) fn validate(&self) -> Result<(), &'static str> {
        if self.certificate_file.is_some() != self.key_file.is_some() {
            Err("`certificate_file` and `key_file` go together")
        } else if self.certificate_file.is_some() && !self.url.is_https {
            Err("with a `certificate_file`, `url` starts with https://")
        } else {
            Ok(())
        }
    }

    pub fn to_settings(&self) -> Settings {
        Settings {
            url: self.url.to_string(),
            listen: self.listen,
            certificate_file: self.certificate_file.clone(),
            key_file: self.key_file.clone(),
            trusted_proxies: self.trusted_proxies.iter().map(Network::to_string).collect(),
        }
    }

    pub fn from_settings(settings: Settings) -> Result<Self, String> {
        let proxies = settings.trusted_proxies.into_iter().map(Network::try_from);
        Ok(Self {
            url: settings.url.try_into()?,
            listen: settings.listen,
            certificate_file: settings.certificate_file,
            key_file: settings.key_file,
            trusted_proxies: proxies.collect::<Result<_, _>>()?,
        })
    }
}

/// Where browsers find the pages. It prints as a browser writes an origin.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Site {
    pub is_https: bool,
    /// The name that passkeys are bound to.
    pub host: String,
    pub port: u16,
}

impl Site {
    /// The host, and the port unless it is the usual one.
    pub fn authority(&self) -> String {
        if self.port == usual_port(self.is_https) {
            return self.host.clone();
        }
        format!("{}:{}", self.host, self.port)
    }
}

fn usual_port(is_https: bool) -> u16 {
    if is_https { 443 } else { 80 }
}

impl TryFrom<String> for Site {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.to_ascii_lowercase();
        let (is_https, rest) = match text.split_once("://") {
            Some(("https", rest)) => (true, rest),
            Some(("http", rest)) => (false, rest),
            _ => return Err("`url` must start with https://"),
        };
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if authority.contains(['/', '?', '#', '@']) {
            return Err("`url` takes only a name and a port, as in \"https://login.example.org\"");
        }
        let (host, port) = authority.rsplit_once(':').unzip();
        let host = host.unwrap_or(authority);
        // A browser takes a name that ends in a number for an IPv4 address.
        let last_label = host.rsplit('.').next().unwrap_or_default();
        if host.starts_with('[') || last_label.starts_with(|c: char| c.is_ascii_digit()) {
            return Err("browsers make passkeys only for a name, so `url` cannot hold an address");
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        if host.len() > 253 || !host.split('.').all(is_label) {
            return Err("`url` holds no valid host name; write one beyond ASCII in its xn-- form");
        }
        if !is_https && host != "localhost" {
            return Err("`url` must start with https://; http:// is only for localhost");
        }
        let port = port.map_or(Some(usual_port(is_https)), |port| port.parse().ok());
        let port = port.filter(|&port| port != 0);
        let port = port.ok_or("the port in `url` is not between 1 and 65535")?;
        Ok(Self { is_https, host: host.into(), port })
    }
}

impl fmt::Display for Site {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_https { "https" } else { "http" };
        write!(formatter, "{scheme}://{}", self.authority())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn site(url: &str) -> Result<String, &'static str> {
        Site::try_from(url.to_owned()).map(|site| site.to_string())
    }

    #[test]
    fn a_url_becomes_the_origin_that_a_browser_reports() {
        assert_eq!(site("HTTPS://Login.Example.org:443/").unwrap(), "https://login.example.org");
        assert_eq!(site("https://example.org:8443").unwrap(), "https://example.org:8443");
        assert_eq!(site("http://localhost:80").unwrap(), "http://localhost");
    }

    #[test]
    fn a_url_at_which_no_passkey_could_work_is_refused_with_the_cause() {
        for (url, cause) in [
            ("login.example.org", "https://"),
            ("http://login.example.org", "only for localhost"),
            ("http://localhost.example.org", "only for localhost"),
            ("https://192.0.2.1", "address"),
            ("https://[2001:db8::1]:8443", "address"),
            ("https://example.org/tfa", "only a name and a port"),
            ("https://alice@example.org", "only a name and a port"),
            ("https://", "host name"),
            ("https://example.org.", "host name"),
            ("https://bücher.example", "xn--"),
            ("https://example.org:0", "port"),
            ("https://example.org:https", "port"),
        ] {
            assert!(site(url).is_err_and(|error| error.contains(cause)), "{url}: {:?}", site(url));
        }
    }
}
