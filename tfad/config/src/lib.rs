//! `tfad.toml`: its types, and all validation that can be done without a login.
#![forbid(unsafe_code)]

mod action;
mod condition;
mod database;
mod kind;
mod needs;
mod outside;
mod read;
mod settings;
mod text;
mod validate;
mod values;
mod web;

use serde::Deserialize;
use toml::Spanned;

pub use self::action::{Action, Handler};
pub use self::condition::{Conditions, Network, SshKey, is_label};
pub use self::database::{Database, Server, SslMode};
pub use self::kind::{Kind, Kinds};
pub use self::needs::{Need, REFUSES_LOGINS, Thing, how_to_let_read};
pub use self::outside::{Email, Exec, Expect, HttpMethod, Json, Webhook};
pub use self::read::{Error, load, parse, read_text};
pub use self::settings::{Smtp, Store, Template, Throttle, Tls, Unenrolled, Verifier};
pub use self::text::{Placeholder, Text, is_field_name};
pub use self::web::{Site, Web};

/// The template that exists even if the file does not define it.
const BUILT_IN_TEMPLATE: &str = "default";

/// The fields of [`Config`] that are no section.
const TOP_LEVEL_KEYS: [&str; 6] = [
    "issuer",
    "unenrolled",
    "default_template",
    "self_service",
    "trusted_callers",
    "virtual_services",
];

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub issuer: Option<Spanned<String>>,
    pub unenrolled: Unenrolled,
    default_template: Option<Spanned<String>>,
    pub self_service: bool,
    pub trusted_callers: Vec<String>,
    pub virtual_services: Vec<String>,
    pub throttle: Throttle,
    pub verifier: Verifier,
    #[serde(rename = "template")]
    templates: Vec<Spanned<Template>>,
    pub smtp: Option<Smtp>,
    pub store: Store,
    pub web: Option<Web>,
    #[serde(rename = "handler")]
    handlers: Vec<Spanned<Handler>>,
}

impl Config {
    pub fn handlers(&self) -> impl Iterator<Item = &Handler> {
        self.handlers.iter().map(Spanned::get_ref)
    }

    /// The name that authenticator apps show.
    pub fn issuer_or<'a>(&'a self, host: &'a str) -> &'a str {
        self.issuer.as_ref().map_or(host, |issuer| issuer.get_ref())
    }

    /// The named template or the default one. The error lists those that exist.
    pub fn template(&self, name: Option<&str>) -> Result<Template, String> {
        let default = self.default_template.as_ref().map(|name| name.get_ref().as_str());
        let name = name.or(default).unwrap_or(BUILT_IN_TEMPLATE);
        let defined = || self.templates.iter().map(Spanned::get_ref);
        match defined().find(|template| template.name == name) {
            Some(template) => Ok(template.clone()),
            None if name == BUILT_IN_TEMPLATE => Ok(Template::built_in()),
            None => {
                let mut names: Vec<&str> = defined().map(|known| known.name.as_str()).collect();
                if !names.contains(&BUILT_IN_TEMPLATE) {
                    names.push(BUILT_IN_TEMPLATE);
                }
                let names = names.join(", ");
                Err(format!("there is no template named {name:?}; there are: {names}"))
            }
        }
    }

    /// Whether `service` is one of the `virtual_services`. libpam puts a service's name in lower
    /// case, so case does not matter.
    pub fn is_virtual_service(&self, service: &str) -> bool {
        self.virtual_services.iter().any(|name| name.eq_ignore_ascii_case(service))
    }
}
