use std::collections::VecDeque;
use std::thread;
use std::time::Duration;

use jiff::Timestamp;
use nix::unistd::{geteuid, gethostname};
use tfad_api::admin::Log;
use tfad_api::audit::Event;

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Kind, Result};
use crate::ui::output::{JsonList, Output, escape};
use crate::ui::time;

const FOLLOW_EVERY: Duration = Duration::from_millis(500);

/// Show the audit log: logins and changes to the registry
///
/// Without USER, root sees everyone and others see themselves.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tfactl log alice --since 2h
  tfactl log --since \"2026-03-01 14:30\"
  tfactl log --follow --json")]
#[command(mut_arg("user", |user| user.help("Only this account")))]
pub struct Args {
    #[command(flatten)]
    account: UserArgs,
    /// Everyone, also when the caller is not root
    #[arg(long, conflicts_with_all = ["user", "is_virtual"])]
    all: bool,
    /// A duration such as 2h, or a time such as today, 14:30 or 2026-03-01
    #[arg(long, value_name = "TIME", value_parser = time::parse_since)]
    since: Option<Timestamp>,
    /// Start with only the last N events
    #[arg(short = 'n', long, value_name = "N")]
    lines: Option<usize>,
    /// Keep printing new events; with --json, one object to a line
    #[arg(short, long)]
    follow: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        let everyone = self.all || (self.account.user.is_none() && geteuid().is_root());
        let mut query = Log {
            account: (!everyone).then(|| self.account.who(out)).transpose()?,
            since: self.since,
            after: None,
        };
        if out.is_json() && !self.follow {
            let mut list = JsonList::new("events");
            read_last(context, &mut query, self.lines, |page| list.extend(page))?;
            list.finish()?;
            return Ok(Answer::Yes);
        }
        read_last(context, &mut query, self.lines, |page| print(out, page))?;
        if self.follow {
            return follow(context, query);
        }
        Ok(Answer::Yes)
    }
}

/// Like [`read_on`], but with a `limit` only that many of the last events are taken.
fn read_last(
    context: &mut Context,
    query: &mut Log,
    limit: Option<usize>,
    mut take: impl FnMut(Vec<Event>) -> Result<()>,
) -> Result<()> {
    let Some(limit) = limit else {
        return read_on(context, query, take);
    };
    let mut last = VecDeque::new();
    read_on(context, query, |page| {
        last.extend(page);
        last.drain(..last.len().saturating_sub(limit));
        Ok(())
    })?;
    last.into_iter().try_for_each(|event| take(vec![event]))
}

/// Reads to the end of the log, and leaves `query` there.
fn read_on(
    context: &mut Context,
    query: &mut Log,
    mut take: impl FnMut(Vec<Event>) -> Result<()>,
) -> Result<()> {
    loop {
        let page = context.call(query)?;
        query.after = Some(page.next);
        take(page.events)?;
        if !page.more {
            return Ok(());
        }
    }
}

/// Prints new events as they arrive, and continues after a restart of the daemon.
fn follow(context: &mut Context, mut query: Log) -> Result<Answer> {
    let (out, mut waiting) = (context.out, false);
    loop {
        thread::sleep(FOLLOW_EVERY);
        match read_on(context, &mut query, |page| print(out, page)) {
            Ok(()) => waiting = false,
            Err(error) if matches!(error.kind, Kind::Unreachable | Kind::Unavailable) => {
                if !std::mem::replace(&mut waiting, true) {
                    out.warn(format!("{}; waiting for it", escape(&error.message)));
                }
                context.disconnect();
            }
            Err(error) => return Err(error),
        }
    }
}

fn print(out: Output, events: Vec<Event>) -> Result<()> {
    events.iter().try_for_each(|event| out.result(event, line(event)))
}

/// Formats an event as its time and then the line that syslog got.
fn line(event: &Event) -> String {
    let mut line = format!("{} {event}", time::local(event.time));
    // A shared store holds the events of other hosts too.
    if !gethostname().is_ok_and(|here| here == *event.host) {
        line += &format!(" host={:?}", event.host);
    }
    escape(&line)
}
