//! Gets the daemon a writable disk again.
//!
//! systemd gives the daemon its own copy of each mount, and the copy of a read-only disk stays
//! read-only after the disk was remounted. Only a restart makes a new copy.

use std::fs;
use std::path::Path;
use std::time::Duration;

use nix::sys::statvfs::{FsFlags, statvfs};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Waits until the machine can write to `directory` again while this process still cannot.
/// Returns false if that will not happen, or cannot be seen.
pub fn outlive_read_only_copy(directory: &Path) -> bool {
    let Ok(directory) = directory.canonicalize() else { return false };
    let mut was_read_only = false;
    while statvfs(&directory).is_ok_and(|it| it.flags().contains(FsFlags::ST_RDONLY)) {
        let mounts = fs::read_to_string("/proc/1/mounts").unwrap_or_default();
        match is_read_only(&mounts, &directory) {
            Some(true) => was_read_only = true,
            // If only the unit makes it read-only, a restart would change nothing.
            Some(false) => return was_read_only,
            None => return false,
        }
        std::thread::sleep(LOOK_EVERY);
    }
    false
}

/// Whether the mount that holds `directory` is read-only, by a table in the form of fstab(5).
fn is_read_only(mounts: &str, directory: &Path) -> Option<bool> {
    let holding = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1).step_by(2);
        let (point, options) = (fields.next()?, fields.next()?);
        directory.starts_with(point).then_some((point, options))
    });
    // Of several mounts on one point, this takes the last, which hides the others.
    let (_, options) = holding.max_by_key(|(point, _)| point.len())?;
    Some(options.split(',').any(|option| option == "ro"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_and_latest_mount_counts() {
        let mounts = "/dev/a / ext4 rw,errors=remount-ro 0 0\n/dev/b /var ext4 rw 0 0\n\
                      /dev/c /var ext4 ro,noatime 0 0\n/dev/d /var/lib/tf ext4 rw 0 0";
        assert_eq!(is_read_only(mounts, Path::new("/var/lib/tfad")), Some(true));
        assert_eq!(is_read_only(mounts, Path::new("/srv")), Some(false));
        assert_eq!(is_read_only("", Path::new("/srv")), None);
    }
}
