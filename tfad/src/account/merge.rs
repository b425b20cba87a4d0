//! Merges an account from a backup into the live one. Nothing that is spent, replaced or removed
//! here comes back, and where the two merely differ, the live one wins.

use super::codes::CodeSet;
use super::device::Device;
use super::{Account, attribute_id};

#[derive(Debug, Default, PartialEq)]
pub struct Merged {
    pub added: u64,
    pub known: u64,
    pub removed: u64,
    pub conflicts: Vec<String>,
}

impl Account {
    /// Merges `saved` into this account. Exemptions by `remember` are never restored.
    pub fn merge(&mut self, mut saved: Self) -> Merged {
        let mut merged = Merged::default();
        self.merge_fleet(&mut saved);
        let (had_belongings, attributes) = (self.has_belongings(), self.attributes.len());
        if self.is_vacant() && self.retired.is_empty() && self.revocations == 0 {
            self.throttle = std::mem::take(&mut saved.throttle);
        }
        for device in self.devices.iter().filter(|device| {
            saved.retired.contains(&device.id())
                && !saved.devices.iter().any(|it| it.id() == device.id())
        }) {
            let name = &device.name;
            merged
                .conflicts
                .push(format!("device {name:?} was removed in the backup; it stays here"));
        }
        for device in std::mem::take(&mut saved.devices) {
            let id = device.id();
            if self.retired.contains(&id) && !self.device_ids().contains(&id) {
                saved.end_scratch_codes_of(&id);
            }
            self.merge_device(device, &mut merged);
        }
        if let Some(there) = saved.given_to {
            let here = self.given_to.get_or_insert_with(|| there.clone());
            if *here != there {
                let (there, here) = (there.name(), here.name());
                merged.conflicts.push(format!(
                    "it was given to {there} in the backup, and to {here} here; see that only one has it"
                ));
            }
        }

        let is_current = |set: &CodeSet| !self.retired.contains(&set.id());
        let (recovery, scratch) =
            (saved.recovery.filter(is_current), saved.scratch.filter(is_current));
        let invitation = saved.invitation.filter(|it| is_current(&it.code));
        self.recovery.take_if(|own| recovery.is_some() && saved.retired.contains(&own.id()));
        for (kind, own, saved) in
            [("recovery", &mut self.recovery, recovery), ("scratch", &mut self.scratch, scratch)]
        {
            match (own.as_mut(), saved) {
                (Some(own), Some(saved)) if own.id() == saved.id() => own.merge(saved),
                (Some(_), Some(_)) => {
                    merged
                        .conflicts
                        .push(format!("the backup has other {kind} codes; those here stay"));
                }
                (None, saved) => *own = saved,
                (Some(_), None) => {}
            }
        }
        match (&mut self.invitation, invitation) {
            (Some(own), Some(saved)) if own.code.id() == saved.code.id() => {
                own.code.merge(saved.code)
            }
            (own @ None, saved) if self.devices.is_empty() => *own = saved,
            _ => {}
        }

        saved.attributes.retain(|key, _| {
            self.attributes.contains_key(key) || !self.retired.contains(&attribute_id(key))
        });
        for (key, value) in saved.attributes {
            if *self.attributes.entry(key.clone()).or_insert_with(|| value.clone()) != value {
                merged.conflicts.push(format!("the backup has another {key}; the one here stays"));
            }
        }

        let has_gained = merged.added > 0 || self.attributes.len() > attributes;
        match (self.uid, saved.uid) {
            _ if !had_belongings => self.uid = saved.uid.filter(|_| self.has_belongings()),
            (None, there) if has_gained || merged.known > 0 => self.uid = there,
            (Some(here), Some(there)) if has_gained && here != there => {
                merged.conflicts.push(format!(
                    "it had uid {there} in the backup, and has uid {here} here; see that it is the same person"
                ));
            }
            _ => {}
        }

        let present = self.present_ids();
        for id in saved.retired.into_iter().filter(|id| !present.contains(id)) {
            self.retire(id);
        }
        self.revocations = self.revocations.max(saved.revocations);
        merged
    }

    fn merge_device(&mut self, mut saved: Device, merged: &mut Merged) {
        let id = saved.id();
        if let Some(own) = self.devices.iter_mut().find(|device| device.id() == id) {
            own.merge(&saved);
            merged.known += 1;
            return;
        }
        if self.retired.contains(&id) {
            merged.removed += 1;
            return;
        }
        let name = self.free_name(&saved.name);
        let old_name = std::mem::replace(&mut saved.name, name.clone());
        match self.add_device(saved) {
            Err(cause) => merged
                .conflicts
                .push(format!("device {old_name:?} is left out: the account {cause}")),
            Ok(()) => {
                merged.added += 1;
                if name != old_name {
                    merged.conflicts.push(format!(
                        "another device is named {old_name:?}; the backup's is now {name:?}"
                    ));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::AccountId;
    use crate::account::answer::{Judgement, Typed};
    use crate::account::otp::tests::{CODES, at_step, rfc_device};

    fn enrolled() -> (Account, Vec<tfad_api::secret::Secret>) {
        let (set, codes) = CodeSet::generate(3).unwrap();
        let mut account =
            Account { devices: vec![rfc_device()], recovery: Some(set), ..Account::default() };
        account.set_attribute("email".into(), "alice@example.org".into());
        (account, codes)
    }

    fn passes(account: &mut Account, code: &str) -> bool {
        matches!(account.spend_code(Typed::Code(code), at_step(1)), Judgement::Right(_))
    }

    #[test]
    fn what_either_side_has_spent_stays_spent() {
        let (mut live, codes) = enrolled();
        let mut saved = live.clone();
        assert!(passes(&mut live, codes[0].expose()) && passes(&mut live, CODES[0]));
        assert!(passes(&mut saved, codes[1].expose()) && passes(&mut saved, CODES[1]));
        for (mut one, other) in [(live.clone(), saved.clone()), (saved, live)] {
            assert_eq!(one.merge(other), Merged { known: 1, ..Merged::default() });
            for spent in [codes[0].expose(), codes[1].expose(), CODES[0], CODES[1]] {
                assert!(!passes(&mut one, spent));
            }
            assert!(passes(&mut one, codes[2].expose()) && passes(&mut one, CODES[2]));
        }
    }

    #[test]
    fn what_was_removed_replaced_or_renamed_stays_away() {
        let removals: [fn(&mut Account); 2] = [
            |account| drop(account.move_out()),
            |account| {
                account.remove_devices(None);
                account.set_recovery(Some(CodeSet::generate(1).unwrap().0));
                account.set_attribute("email".into(), String::new());
            },
        ];
        for remove in removals {
            let (mut live, codes) = enrolled();
            let saved = live.clone();
            remove(&mut live);
            assert_eq!(live.merge(saved), Merged { removed: 1, ..Merged::default() });
            assert!(!live.is_enrolled() && live.attributes.is_empty());
            assert!(!passes(&mut live, codes[0].expose()));
        }
    }

    #[test]
    fn the_scratch_codes_of_a_removed_device_are_not_restored() {
        let (mut live, _) = enrolled();
        let mut saved = live.clone();
        let scratch = saved.scratch.insert(CodeSet::empty().unwrap());
        scratch.add_all(&["11111111".into()], &rfc_device().id());
        scratch.add_all(&["22222222".into()], "another device");
        live.remove_devices(None);
        live.merge(saved);
        assert!(!passes(&mut live, "11111111") && passes(&mut live, "22222222"));
    }

    #[test]
    fn a_token_that_was_given_to_another_here_stays_theirs_and_is_reported() {
        let given_to = |name: &str| Account {
            given_to: Some(AccountId::Unix(name.into())),
            ..Account::default()
        };
        let mut live = given_to("bob");
        assert!(live.merge(given_to("bob")).conflicts.is_empty());
        assert_eq!(live.merge(given_to("alice")).conflicts.len(), 1);
        assert_eq!(live.given_to, given_to("bob").given_to);
    }

    #[test]
    fn a_newer_backup_replaces_the_recovery_codes_that_it_retired() {
        let (mut live, old) = enrolled();
        let mut saved = live.clone();
        let (set, new) = CodeSet::generate(1).unwrap();
        saved.set_recovery(Some(set));
        live.merge(saved);
        assert!(!passes(&mut live, old[0].expose()) && passes(&mut live, new[0].expose()));
    }

    #[test]
    fn two_hosts_accounts_keep_both_devices_and_report_the_rest() {
        let (mut live, codes) = enrolled();
        let (mut saved, _) = enrolled();
        saved.devices[0].otp().secret = vec![7; 20].into();
        saved.set_attribute("email".into(), "other@example.org".into());
        let merged = live.merge(saved);
        assert_eq!((merged.added, merged.conflicts.len()), (1, 3), "{merged:?}");
        assert_eq!(live.devices[1].name, "phone-2");
        assert!(passes(&mut live, codes[0].expose()));
    }
}
