//! A port on loopback for a server that a test stops and starts.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// It is bound without listening, so that it stays ours while its server is down.
pub struct Port {
    pub number: u16,
    _socket: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        socket.set_reuse_address(true).unwrap();
        Self { number: socket.local_addr().unwrap().as_socket().unwrap().port(), _socket: socket }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}
