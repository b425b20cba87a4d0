//! Questions to the SELinux policy that the kernel has loaded.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::statvfs::{FsFlags, statvfs};

const SELINUXFS: &str = "/sys/fs/selinux";
/// The flag of a decision whose domain is permissive, so that its denials are only logged.
const PERMISSIVE_DOMAIN: u32 = 1;

pub struct Policy {
    /// Whether denials take effect. Otherwise they are only logged.
    pub enforces: bool,
}

impl Policy {
    /// `None` where SELinux is off. A container is told so by a read-only mount.
    pub fn loaded() -> Option<Self> {
        let enforces = read("enforce")? == "1";
        let in_container = statvfs(SELINUXFS).ok()?.flags().contains(FsFlags::ST_RDONLY);
        (!in_container).then_some(Self { enforces })
    }

    /// Whether a system process in `domain` has `permission` on an object with the label `target`.
    /// `None` if the policy has no such domain, or does not let this process ask.
    pub fn allows(
        &self,
        domain: &str,
        permission: &str,
        class: &str,
        target: &str,
    ) -> Option<bool> {
        let level = if read("mls")? == "1" { ":s0" } else { "" };
        let index = read(&format!("class/{class}/index"))?;
        let bit = read(&format!("class/{class}/perms/{permission}"))?.parse().ok()?;
        // The kernel takes the question in one write, and answers on the same descriptor.
        let question = format!("system_u:system_r:{domain}{level} {target} {index}");
        let access = Path::new(SELINUXFS).join("access");
        let mut access = File::options().read(true).write(true).open(access).ok()?;
        access.write_all(question.as_bytes()).ok()?;
        let mut decision = String::new();
        access.read_to_string(&mut decision).ok()?;
        grants(&decision, bit)
    }

    /// The current value of a boolean. `None` if the policy has none of that name.
    pub fn boolean(&self, name: &str) -> Option<bool> {
        Some(read(&format!("booleans/{name}"))?.starts_with('1'))
    }
}

pub fn label_of_file(path: &Path) -> Option<String> {
    let mut stat = Command::new("stat");
    stat.args(["--dereference", "--printf=%C", "--"]).arg(path).stdin(Stdio::null());
    let output = stat.output().ok().filter(|output| output.status.success())?;
    String::from_utf8(output.stdout).ok()
}

pub fn label_of_process(pid: i32) -> Option<String> {
    let label = fs::read_to_string(format!("/proc/{pid}/attr/current")).ok()?;
    Some(label.trim_end_matches(['\0', '\n']).into())
}

/// The type in a label of the form `user:role:type:level`.
pub fn type_of(label: &str) -> &str {
    label.split(':').nth(2).unwrap_or(label)
}

fn read(name: &str) -> Option<String> {
    Some(fs::read_to_string(Path::new(SELINUXFS).join(name)).ok()?.trim().into())
}

/// Whether the kernel's `decision` grants the permission with the number `bit`, counted from 1. The
/// first field of a decision is the mask of what is allowed, and the sixth holds flags.
fn grants(decision: &str, bit: u32) -> Option<bool> {
    let field = |index| u32::from_str_radix(decision.split_whitespace().nth(index)?, 16).ok();
    let mask = 1_u32.checked_shl(bit.checked_sub(1)?)?;
    Some(field(0)? & mask != 0 || field(5)? & PERMISSIVE_DOMAIN != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decision_grants_the_bits_of_its_mask_and_everything_to_a_permissive_domain() {
        assert_eq!(grants("14 ffffffff 0 ffffffff 12 0", 3), Some(true));
        assert_eq!(grants("14 ffffffff 0 ffffffff 12 0", 4), Some(false));
        assert_eq!(grants("0 ffffffff 0 ffffffff 12 1", 4), Some(true));
    }

    #[test]
    fn a_decision_that_cannot_be_read_is_no_answer() {
        assert_eq!(grants("", 3), None);
        assert_eq!(grants("0 ffffffff", 3), None);
        for bit in [0, 33] {
            assert_eq!(grants("ffffffff ffffffff 0 ffffffff 12 0", bit), None);
        }
    }
}
