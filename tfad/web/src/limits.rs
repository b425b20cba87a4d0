//! Who a visitor is, and how much of the server they may take up.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use hyper::HeaderMap;
use tfad_config::Network;

const CONNECTIONS_PER_ADDRESS: u32 = 32;
/// A page takes four: itself, its style, its script and its icon.
const REQUESTS_PER_MINUTE: u32 = 600;
/// The addresses that are counted apart in one minute. Further ones share one count.
const MOST_ADDRESSES: usize = 16_384;
pub const MINUTE: Duration = Duration::from_secs(60);

pub struct Limits {
    proxies: Vec<Network>,
    connections: Mutex<HashMap<IpAddr, u32>>,
    /// When this minute began, and the requests of each address in it.
    requests: Mutex<(Instant, HashMap<Option<IpAddr>, u32>)>,
}

/// A connection's place in the count, until it is dropped.
pub struct Slot {
    limits: Arc<Limits>,
    holder: IpAddr,
}

#[derive(Debug, PartialEq)]
pub enum Rate {
    Allowed,
    /// The first request beyond the limit in this minute.
    Reached,
    Exceeded,
}

impl Limits {
    pub fn new(proxies: Vec<Network>, now: Instant) -> Self {
        Self { proxies, connections: Mutex::default(), requests: Mutex::new((now, HashMap::new())) }
    }

    fn is_proxy(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|proxy| proxy.contains(address))
    }

    /// The visitor's address. Each proxy appends its own peer to `X-Forwarded-For`, so the header
    /// is believed from its end, and only as far as trusted proxies wrote it.
    pub fn visitor(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all("x-forwarded-for").into_iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
        let mut visitor = peer;
        while self.is_proxy(visitor)
            && let Some(hop) = hops.next().and_then(|hop| str::from_utf8(hop).ok())
            && let Ok(address) = hop.trim().parse()
        {
            visitor = address;
        }
        visitor.to_canonical()
    }

    /// Counts a connection. Returns `None` if its peer holds too many already.
    pub fn connect(self: &Arc<Self>, peer: IpAddr) -> Option<Slot> {
        let holder = holder(peer);
        let mut connections = lock(&self.connections);
        let held = connections.entry(holder).or_default();
        (*held < CONNECTIONS_PER_ADDRESS || self.is_proxy(peer)).then(|| {
            *held += 1;
            Slot { limits: self.clone(), holder }
        })
    }

    pub fn request(&self, visitor: IpAddr, now: Instant) -> Rate {
        let (began, counts) = &mut *lock(&self.requests);
        if now.duration_since(*began) >= MINUTE {
            (*began, *counts) = (now, HashMap::new());
        }
        let holder = Some(holder(visitor));
        let has_room = counts.len() < MOST_ADDRESSES || counts.contains_key(&holder);
        let count = counts.entry(holder.filter(|_| has_room)).or_default();
        *count = count.saturating_add(1);
        match count.saturating_sub(REQUESTS_PER_MINUTE) {
            0 => Rate::Allowed,
            1 => Rate::Reached,
            _ => Rate::Exceeded,
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut connections = lock(&self.limits.connections);
        match connections.get_mut(&self.holder) {
            Some(held) if *held > 1 => *held -= 1,
            _ => drop(connections.remove(&self.holder)),
        }
    }
}

/// Whom an address counts against. In IPv6, one visitor has a whole /64.
fn holder(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

/// A count stays usable after a panic elsewhere.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn limits(now: Instant) -> Arc<Limits> {
        Arc::new(Limits::new(vec!["10.0.0.0/8".to_owned().try_into().unwrap()], now))
    }

    #[test]
    fn a_forwarded_address_counts_only_as_far_as_trusted_proxies_wrote_it() {
        for (peer, lines, visitor) in [
            ("192.0.2.1", &["198.51.100.7"][..], "192.0.2.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("::ffff:10.0.0.1", &["203.0.113.9, 198.51.100.7"], "198.51.100.7"),
            ("10.0.0.1", &["203.0.113.9", "198.51.100.7,10.0.0.2"], "198.51.100.7"),
            ("10.0.0.1", &["203.0.113.9, unknown"], "10.0.0.1"),
            ("10.0.0.1", &["é, 2001:db8::7"], "2001:db8::7"),
        ] {
            let mut headers = HeaderMap::new();
            for line in lines {
                headers.append(
                    "x-forwarded-for",
                    hyper::header::HeaderValue::from_bytes(line.as_bytes()).unwrap(),
                );
            }
            assert_eq!(
                limits(Instant::now()).visitor(ip(peer), &headers),
                ip(visitor),
                "{lines:?}"
            );
        }
    }

    #[test]
    fn one_network_uses_up_only_its_own_requests_and_only_for_a_minute() {
        let now = Instant::now();
        let limits = limits(now);
        for number in 0..REQUESTS_PER_MINUTE {
            assert_eq!(limits.request(ip(&format!("2001:db8::{number:x}")), now), Rate::Allowed);
        }
        assert_eq!(limits.request(ip("2001:db8::1"), now), Rate::Reached);
        assert_eq!(limits.request(ip("2001:db8::1"), now), Rate::Exceeded);
        assert_eq!(limits.request(ip("2001:db8:0:1::1"), now), Rate::Allowed);
        assert_eq!(limits.request(ip("2001:db8::1"), now + MINUTE), Rate::Allowed);
    }

    #[test]
    fn ever_new_addresses_take_bounded_memory() {
        let now = Instant::now();
        let limits = limits(now);
        let rates = (0..20_000u32).map(|number| limits.request(number.to_be_bytes().into(), now));
        assert!(rates.filter(|rate| *rate == Rate::Exceeded).count() > 0);
        assert_eq!(lock(&limits.requests).1.len(), MOST_ADDRESSES + 1);
    }

    #[test]
    fn a_peer_has_so_many_connections_unless_it_is_a_proxy() {
        let limits = limits(Instant::now());
        let open = |peer| Vec::from_iter((0..100).filter_map(|_| limits.connect(ip(peer))));
        let held = open("192.0.2.1");
        assert_eq!((held.len(), open("192.0.2.1").len()), (32, 0));
        assert_eq!((open("192.0.2.2").len(), open("10.0.0.1").len()), (32, 100));
        drop(held);
        assert!(lock(&limits.connections).is_empty());
    }
}
