//! The connections that have not yet proven to be a joined host's.
//!
//! Their number is bounded. When the lobby is full, the address with the most connections loses its
//! oldest. Refusing the newcomer instead would let a stranger keep hosts out by just waiting.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr};

use tokio::task::AbortHandle;

const SEATS: usize = 256;

#[derive(Default)]
pub struct Lobby(VecDeque<(IpAddr, AbortHandle)>);

impl Lobby {
    /// Adds the task that greets a connection from `address`. It leaves by finishing.
    pub fn seat(&mut self, address: IpAddr, greeting: AbortHandle) {
        self.0.retain(|(_, task)| !task.is_finished());
        self.0.push_back((source(address), greeting));
        if self.0.len() <= SEATS {
            return;
        }
        let mut counts = HashMap::<IpAddr, usize>::new();
        self.0.iter().for_each(|(source, _)| *counts.entry(*source).or_default() += 1);
        let most = counts.values().max();
        let oldest = self.0.iter().position(|(source, _)| counts.get(source) == most);
        if let Some((_, task)) = oldest.and_then(|at| self.0.remove(at)) {
            task.abort();
        }
    }
}

/// The address, or with IPv6 its /64, all of which one machine may command.
fn source(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_network_displaces_only_its_own_connections() {
        let runtime = super::super::runtime().unwrap();
        let mut lobby = Lobby::default();
        let mut seat = |address: &str| {
            let task = runtime.spawn(std::future::pending::<()>());
            lobby.seat(address.parse().unwrap(), task.abort_handle());
        };
        seat("192.0.2.1");
        (0..1000).for_each(|number| seat(&format!("2001:db8::{number}")));
        assert_eq!((lobby.0.len(), lobby.0[0].0.to_string()), (SEATS, "192.0.2.1".into()));
    }
}
