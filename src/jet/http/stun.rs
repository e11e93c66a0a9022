//! Tells a browser the address that its packets come from, so that direct reads need nobody else's server.

use std::{net::SocketAddr, num::NonZeroU32};

use governor::{Quota, RateLimiter};
use stun_types::{
    attribute::XorMappedAddress,
    message::{BINDING, Message, MessageClass, MessageWriteVec},
    prelude::*,
};
use tokio::net::UdpSocket;

/// A sender can be forged, so this is the most that the Jet can be made to send to anyone.
const ANSWERS_PER_SECOND: NonZeroU32 = NonZeroU32::new(2000).unwrap();
const LONGEST_REQUEST: usize = 548;

pub async fn answer_stun_forever(socket: UdpSocket) {
    let (pace, mut request) = (RateLimiter::direct(Quota::per_second(ANSWERS_PER_SECOND)), [0; LONGEST_REQUEST]);
    loop {
        pace.until_ready().await;
        if let Ok((length, sender)) = socket.recv_from(&mut request).await
            && let Some(answer) = answer(&request[..length], sender)
        {
            let _ = socket.send_to(&answer, sender).await;
        }
    }
}

fn answer(request: &[u8], sender: SocketAddr) -> Option<Vec<u8>> {
    let request = Message::from_bytes(request).ok();
    let request = request.filter(|request| request.has_class(MessageClass::Request) && request.has_method(BINDING))?;
    let (sender, mut answer) = (
        SocketAddr::new(sender.ip().to_canonical(), sender.port()),
        Message::builder_success(&request, MessageWriteVec::new()),
    );
    answer.add_attribute(&XorMappedAddress::new(sender, request.transaction_id())).ok()?;
    Some(answer.finish())
}
