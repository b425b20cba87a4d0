use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::json;
use tfad_api::admin::{DaemonStatus, HostInfo};

use super::host;
use super::status::Host;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::system::losses::Losses;
use crate::ui::output::escape;

/// Print metrics in Prometheus text format
///
/// No label holds the name of a user.
#[derive(clap::Args)]
#[command(after_help = "\
Example, for the textfile collector of node_exporter:
  tfactl metrics > tfa.new; mv tfa.new tfa.prom")]
pub struct Args {}

#[derive(Serialize)]
struct Metric {
    name: &'static str,
    #[serde(rename = "type")]
    kind: &'static str,
    help: &'static str,
    samples: Vec<Sample>,
}

#[derive(Serialize)]
struct Sample {
    labels: BTreeMap<&'static str, String>,
    value: i128,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        let host = Host::examine();
        let status = host.status(context);
        let mut metrics = vec![gauge("tfa_up", "Whether tfad answered.", status.is_ok())];
        metrics.extend(host.losses.as_ref().and_then(factor_lost));
        match &status {
            Ok(status) => metrics.extend(measure(status)),
            // A collector that ignores the exit status still learns that the daemon is down.
            Err(_) if !out.is_json() => out.say(exposition(&metrics))?,
            Err(_) => {}
        }
        if status?.verifier.is_some() {
            // Without its registry, a verifier still reports the rest.
            metrics.extend(host::list(context).iter().flat_map(|it| measure_hosts(&it.hosts)));
        }
        out.done(&json!({ "metrics": metrics }), exposition(&metrics))
    }
}

fn gauge(name: &'static str, help: &'static str, value: impl Into<i128>) -> Metric {
    let samples = vec![Sample { labels: BTreeMap::new(), value: value.into() }];
    Metric { name, kind: "gauge", help, samples }
}

fn factor_lost(losses: &Losses) -> Option<Metric> {
    let samples = Vec::from_iter(losses.0.iter().map(|(service, losses)| Sample {
        labels: [("service", service.clone())].into(),
        value: (!losses.is_empty()).into(),
    }));
    let help = "Whether a service that was protected now lets a login pass on one factor.";
    (!samples.is_empty()).then_some(Metric {
        name: "tfa_factor_lost",
        kind: "gauge",
        help,
        samples,
    })
}

fn measure(status: &DaemonStatus) -> Vec<Metric> {
    let version = Sample { labels: [("version", status.version.clone())].into(), value: 1 };
    let logins = status.logins.iter().map(|logins| Sample {
        labels: BTreeMap::from([
            ("service", logins.service.clone()),
            ("verdict", logins.verdict.as_str().into()),
            ("reason", logins.reason.as_str().into()),
        ]),
        value: logins.count.into(),
    });
    let mut metrics = vec![
        gauge("tfa_ready", "Whether tfad can decide logins.", status.ready),
        gauge("tfa_problems", "Problems that tfactl status names.", status.problems.len() as u64),
        Metric {
            name: "tfa_build_info",
            kind: "gauge",
            help: "The version of tfad.",
            samples: vec![version],
        },
        gauge(
            "tfa_start_time_seconds",
            "When tfad started, as a Unix time.",
            status.started.as_second(),
        ),
        gauge("tfa_bus_connected", "Whether tfad answers on the bus.", status.on_bus),
        gauge("tfa_connections", "Open connections of callers.", status.connections),
        Metric {
            name: "tfa_logins_total",
            kind: "counter",
            help: "Logins decided since tfad started.",
            samples: logins.collect(),
        },
    ];
    if let Some(joined) = &status.joined {
        let help = "Whether this host's verifier answers.";
        metrics.push(gauge("tfa_verifier_reachable", help, joined.reached.is_some()));
    }
    if let Some(verifier) = &status.verifier {
        let help = "Whether the port for joined hosts is open.";
        metrics.push(gauge("tfa_verifier_listening", help, verifier.listen.is_some()));
    }
    if let Some(store) = &status.store {
        metrics.extend([
            gauge("tfa_accounts", "Accounts that have a device.", store.account_count),
            gauge("tfa_devices", "Registered devices.", store.device_count),
            gauge(
                "tfa_unassigned_tokens",
                "Imported tokens that no user has yet.",
                store.unassigned_token_count,
            ),
        ]);
        let help = "How far this host's clock is ahead of the database's.";
        let offset = store.clock_offset_seconds;
        metrics.extend(offset.map(|offset| gauge("tfa_store_clock_offset_seconds", help, offset)));
    }
    metrics
}

fn measure_hosts(hosts: &[HostInfo]) -> Vec<Metric> {
    let sample =
        |host: &HostInfo, value| Sample { labels: [("host", host.name.clone())].into(), value };
    let of_each = |name, help, value: fn(&HostInfo) -> i128| {
        let samples = hosts.iter().map(|host| sample(host, value(host))).collect();
        Metric { name, kind: "gauge", help, samples }
    };
    let logins = hosts.iter().flat_map(|host| {
        let seen = &host.seen;
        let counts = [seen.passed, seen.exempt, seen.refused, seen.unavailable];
        let counted = ["pass", "exempt", "refuse", "unavailable"].into_iter().zip(counts);
        counted.filter(|(_, count)| *count > 0).map(|(verdict, count)| {
            let mut sample = sample(host, count.into());
            sample.labels.insert("verdict", verdict.into());
            sample
        })
    });
    vec![
        gauge("tfa_hosts", "Hosts that have joined.", hosts.len() as u64),
        of_each("tfa_host_connections", "A host's open connections to this verifier.", |host| {
            host.seen.connections.into()
        }),
        of_each(
            "tfa_host_last_contact_seconds",
            "When a host was last heard of, as a Unix time.",
            |host| host.last_contact.as_second().into(),
        ),
        of_each("tfa_host_over_budget", "Whether a host has used up a budget.", |host| {
            host.seen.over_budget.into()
        }),
        Metric {
            name: "tfa_host_logins_total",
            kind: "counter",
            help: "A host's logins that this verifier has decided since it started.",
            samples: logins.collect(),
        },
    ]
}

fn exposition(metrics: &[Metric]) -> String {
    let mut lines = Vec::new();
    for Metric { name, kind, help, samples } in metrics {
        lines.push(format!("# HELP {name} {help}\n# TYPE {name} {kind}"));
        for Sample { labels, value } in samples {
            let labels: Vec<String> = labels.iter().map(|(key, text)| label(key, text)).collect();
            lines.push(if labels.is_empty() {
                format!("{name} {value}")
            } else {
                format!("{name}{{{}}} {value}", labels.join(","))
            });
        }
    }
    lines.join("\n")
}

/// Formats a label, escaped for a terminal and then for Prometheus. Backslashes are doubled first,
/// so that two services never end up as one series.
fn label(key: &str, text: &str) -> String {
    let shown = escape(&text.replace('\\', r"\\"));
    format!("{key}=\"{}\"", shown.replace('\\', r"\\").replace('"', "\\\""))
}
