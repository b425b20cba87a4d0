use std::sync::Arc;

use tfad_api::login::{Claims, Step};
use zeroize::Zeroizing;

use super::*;
use crate::actions::RealActions;
use crate::testing::Bench;
use crate::verifier::{Cancelled, Conversation, Directory, Facts, Purpose, Rights};

struct Stranger;

impl Conversation for Stranger {
    fn ask(&mut self, _: Step) -> std::result::Result<Zeroizing<Vec<u8>>, Cancelled> {
        Ok(Zeroizing::new(b"123456".into()))
    }
}

impl Directory for Stranger {
    fn is_member(&self, _: &str) -> Result<bool> {
        Ok(false)
    }

    fn resolve(&self, _: &str) -> Result<Option<Person>> {
        Ok(None)
    }
}

/// No such handler loads. This is the second line of defence.
#[test]
fn a_handler_without_a_check_passes_nobody() {
    let bench = Bench::new("");
    let running = bench.daemon.running().unwrap();
    let verifier = LocalVerifier {
        config: running.config.clone(),
        registry: running.registry.clone(),
        actions: Arc::new(RealActions),
    };
    let facts = Facts {
        user: Person { id: AccountId::Unix("alice".into()), uid: None },
        purpose: Purpose::Login,
        rights: Rights::Anyone,
        host: "host".into(),
        joined: None,
        service: "sshd".into(),
        ruser: None,
        rhost: None,
        tty: None,
        address: None,
        is_local: false,
        place: None,
        ssh_keys: Vec::new(),
        reaches_keys: false,
        nullok: false,
        one_prompt: false,
        silent: false,
    };
    let request = Request::read(&facts, &Stranger, &running.registry).unwrap();
    let unchecked =
        Handler::built_in(Action::Device { for_user: None, kind: Default::default() }, Vec::new());
    let (mut stranger, event) = (Stranger, Event::default());
    let mut dialogue = Dialogue::new(&mut stranger, &Claims::default());
    let run = HandlerRun::new(&verifier, &request, &unchecked, &mut dialogue, &event).run();
    assert!(run.is_err_and(|refusal| refusal.reason == Reason::HandlerFailed));
}
