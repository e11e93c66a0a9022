//! Where a request comes from, when a proxy may stand between.

use std::net::{IpAddr, SocketAddr};

use axum::http::{HeaderMap, HeaderName, header};

use crate::jet::fleet::{ClientOrigin, is_local_host};

/// Any of these shows that a request was passed on.
const FORWARDING_HEADERS: [&str; 10] = [
    "forwarded",
    "via",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-real-ip",
    "cf-connecting-ip",
    "fly-client-ip",
    "true-client-ip",
];

/// The proxies that the operator trusts to name the client.
#[derive(Clone)]
pub struct Proxies {
    /// The header in which they list addresses.
    pub header: HeaderName,
    /// How many of them add to it. A client can forge whatever comes before their entries.
    pub hops: usize,
}

impl Proxies {
    /// With fewer entries than hops, the request has come in past the outer proxies.
    fn client(&self, headers: &HeaderMap) -> Option<IpAddr> {
        let lines = headers.get_all(&self.header).iter().rev();
        let entry = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')).take(self.hops).last()?;
        let entry = std::str::from_utf8(entry).ok()?;
        if self.header != header::FORWARDED {
            return parse_address(entry);
        }
        let mut pairs = entry.split(';').filter_map(|pair| pair.trim().split_once('='));
        parse_address(pairs.find(|(name, _)| name.eq_ignore_ascii_case("for"))?.1)
    }
}

/// Proxies write `1.2.3.4`, `1.2.3.4:80`, `::1`, `[::1]` and `[::1]:80`, some in quotes, and some no brackets before a port.
fn parse_address(text: &str) -> Option<IpAddr> {
    let text = text.trim().trim_matches('"');
    let bare = |text: &str| text.trim_start_matches('[').trim_end_matches(']').parse().ok();
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    bare(text).or_else(with_port).or_else(|| bare(text.rsplit_once(':')?.0))
}

/// Only a request that comes over loopback, to a loopback name and with no sign of a proxy, is local.
pub fn client_origin(peer: IpAddr, headers: &HeaderMap, proxies: Option<&Proxies>) -> ClientOrigin {
    if let Some(client) = proxies.and_then(|proxies| proxies.client(headers)) {
        return ClientOrigin::Remote(client);
    }
    if !peer.to_canonical().is_loopback() {
        return ClientOrigin::Remote(peer);
    }
    let is_to_local_host = headers.get(header::HOST).is_none_or(|host| host.to_str().is_ok_and(is_local_host));
    let is_forwarded = proxies.is_some() || FORWARDING_HEADERS.iter().any(|&name| headers.contains_key(name));
    if is_to_local_host && !is_forwarded { ClientOrigin::Local(peer) } else { ClientOrigin::Proxied }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from(lines: &[(&'static str, &'static str)], trusted: Option<(&'static str, usize)>) -> ClientOrigin {
        let headers = lines.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
        let proxies = trusted.map(|(name, hops)| Proxies { header: HeaderName::from_static(name), hops });
        client_origin([127, 0, 0, 1].into(), &headers.collect(), proxies.as_ref())
    }

    fn remote(address: &str) -> ClientOrigin {
        ClientOrigin::Remote(address.parse().unwrap())
    }

    #[test]
    fn an_address_is_read_in_every_form_that_proxies_write() {
        for (name, value, address) in [
            ("x-forwarded-for", "forged, 192.0.2.1", "192.0.2.1"),
            ("x-forwarded-for", "192.0.2.1:4711", "192.0.2.1"),
            ("x-forwarded-for", "2001:db8::1", "2001:db8::1"),
            ("x-forwarded-for", "[2001:db8::1]", "2001:db8::1"),
            ("x-forwarded-for", "[2001:db8::1]:4711", "2001:db8::1"),
            ("x-forwarded-for", "127.0.0.1", "127.0.0.1"),
            ("cloudfront-viewer-address", "2001:db8:1:2:3:4:5:6:46532", "2001:db8:1:2:3:4:5:6"),
            ("forwarded", "for=forged, proto=https;For=\"[2001:db8::1]:4711\"", "2001:db8::1"),
            ("forwarded", "for=\"192.0.2.1:_hidden\";by=192.0.2.9", "192.0.2.1"),
        ] {
            assert_eq!(from(&[(name, value)], Some((name, 1))), remote(address), "{value}");
        }
    }

    #[test]
    fn hops_count_from_the_end_across_lines() {
        let name = "x-forwarded-for";
        let lines = [(name, "192.0.2.1, 192.0.2.2"), (name, "192.0.2.3")];
        let found = [1, 2, 3, 4].map(|hops| from(&lines, Some((name, hops))));
        assert_eq!(found, ["192.0.2.3", "192.0.2.2", "192.0.2.1", "192.0.2.1"].map(remote));
    }

    #[test]
    fn a_forwarded_request_is_never_local() {
        for host in ["127.0.0.1:8787", "localhost", "app.localhost:1", "[::1]:8787"] {
            assert!(matches!(from(&[("host", host)], None), ClientOrigin::Local(_)), "{host}");
        }
        for line in FORWARDING_HEADERS.map(|name| (name, "127.0.0.1")).into_iter().chain([("host", "jet.example")]) {
            assert_eq!(from(&[line], None), ClientOrigin::Proxied, "{line:?}");
        }
        for lines in [&[][..], &[("x-forwarded-for", "unknown")]] {
            assert_eq!(from(lines, Some(("x-forwarded-for", 1))), ClientOrigin::Proxied);
        }
    }
}
