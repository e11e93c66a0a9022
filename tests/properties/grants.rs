//! The paper's theorems about delegation, and the rules of a chain.

use std::ops::Range;

use proptest::prelude::*;
use safecloud_wasm::{
    Code,
    format::{
        chain::{Authority, MAX_DEPTH, Statement, Terms},
        scope::{Scope, Scopes},
    },
    keys::{ChunkKey, Grant, Issuer, KeyNode, LinkSecret, Secret, TrackKeys, cover},
};

use crate::{
    integrity::{damage, damaged},
    sample::{Sample, open, root},
    seeded,
};

const CHUNKS: u32 = 16;

fn range_below(end: u64) -> impl Strategy<Value = Range<u64>> {
    (0..end, 0..end).prop_map(|(a, b)| a.min(b)..a.max(b) + 1)
}

/// Of every length, at any offset.
fn any_range() -> impl Strategy<Value = Range<u64>> {
    (0..1u64 << 32, 0..=32u32, any::<u64>())
        .prop_map(|(start, bits, length)| start..(start + 1 + length % (1 << bits)).min(1 << 32))
}

fn small_range() -> impl Strategy<Value = Range<u32>> {
    range_below(CHUNKS.into()).prop_map(|range| range.start as u32..range.end as u32)
}

fn holder(grant: Grant) -> Issuer {
    Issuer::Holder(Box::new(grant))
}

/// Every secret that the tree's own labels lead to from a node.
fn descendants(node: &KeyNode) -> Vec<Secret> {
    let mut keys = TrackKeys::from_nodes(vec![node.clone()]);
    let length = node.chunks.end - node.chunks.start;
    let sizes = (0..=length.ilog2()).map(|bits| 1 << bits);
    let below = sizes.flat_map(|size| node.chunks.clone().step_by(size).map(move |start| start..start + size as u64));
    below.map(|range| keys.cover(range).unwrap().remove(0).key).collect()
}

/// A chain with one more statement, signed by the grant's holder, whatever it says.
fn extended(sample: &Sample, grant: &Grant, terms: Terms) -> safecloud_wasm::Result<Authority> {
    let statement = Statement::sign(&grant.holder(), sample.head.id(), Some(grant.authority().id()), terms);
    Authority::verify(sample.head.id(), &sample.manifest, &[grant.chain(), &[statement][..]].concat())
}

#[test]
fn delegation_goes_eight_levels_deep_and_no_further() {
    let sample = Sample::new(1, 1, CHUNKS);
    let mut issuer = sample.owner();
    for level in 1..=MAX_DEPTH as u32 {
        issuer = holder(sample.grant(&issuer, level..CHUNKS, None).unwrap());
    }
    let key = issuer.track_keys(&sample.manifest, 2).unwrap().chunk(9).unwrap();
    assert_eq!(open(&key, &sample.blocks[2][9]), Some(Sample::chunk(9)));
    assert_eq!(sample.grant(&issuer, 9..10, None).err().unwrap().code, Code::Denied);
}

#[test]
fn a_chain_fits_neither_another_file_nor_another_parent() {
    let (sample, other) = (Sample::new(1, 1, CHUNKS), Sample::new(1, 1, CHUNKS + 1));
    let first = sample.grant(&sample.owner(), 0..8, None).unwrap();
    assert!(Authority::verify(other.head.id(), &other.manifest, first.chain()).is_err(), "though versions share keys");

    let twin =
        Statement { terms: Terms { expires: Some(9), ..first.chain()[0].terms.clone() }, ..first.chain()[0].clone() };
    let twin = Statement::sign(
        sample.root.keys_of(&sample.manifest).unwrap().access_signer(),
        sample.head.id(),
        None,
        twin.terms,
    );
    let second = sample.grant(&holder(first), 0..4, Some(5)).unwrap();
    assert!(Authority::verify(sample.head.id(), &sample.manifest, &[twin, second.chain()[1].clone()]).is_err());
    assert!(Authority::verify(sample.head.id(), &sample.manifest, &[]).is_err());
}

#[test]
fn a_link_opens_however_an_app_has_dressed_it_and_a_cut_one_is_called_incomplete() {
    let sample = Sample::new(1, 1, 1);
    let secret = LinkSecret::of(&sample.grant(&sample.owner(), 0..1, None).unwrap());
    let url = secret.url("https://app.example/view").unwrap();
    let dressed = [
        url.replace('#', "%23"),
        url.replace('#', "?utm_source=mail&fbclid=x#"),
        format!("{url}?utm_source=mail"),
        format!("<{url}>."),
        format!("(see {url}), thanks"),
        format!("https://safelinks.example/?url={}&data=1", url.replace('#', "%2523").replace('/', "%2F")),
    ];
    for url in dressed {
        assert_eq!(LinkSecret::find_in(&url).unwrap().unwrap().id(), secret.id(), "{url}");
    }
    for cut in 1..58 {
        let error = LinkSecret::find_in(&url[..url.len() - cut]).unwrap().err().unwrap();
        assert!(error.message.contains("incomplete"), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_cover_is_exact_aligned_and_small(range in any_range()) {
        let nodes: Vec<_> = cover(range.clone()).collect();
        let length = range.end - range.start;
        prop_assert_eq!((nodes[0].start, nodes[nodes.len() - 1].end), (range.start, range.end));
        prop_assert!(nodes.windows(2).all(|pair| pair[0].end == pair[1].start));
        let is_aligned = |node: &Range<u64>| (node.end - node.start).is_power_of_two() && node.start.is_multiple_of(node.end - node.start);
        prop_assert!(nodes.iter().all(is_aligned));
        prop_assert!(!nodes.windows(2).any(|pair| is_aligned(&(pair[0].start..pair[1].end))), "two nodes could be one");
        prop_assert!(nodes.len() as u32 <= (2 * length.next_power_of_two().ilog2()).max(1));
    }

    #[test]
    fn an_aligned_range_takes_one_key(bits in 0..=32u32, place: u32) {
        let start = u64::from(place) >> bits << bits;
        prop_assert_eq!(cover(start..start + (1 << bits)).count(), 1);
    }

    #[test]
    fn owner_and_grantee_derive_the_same_keys(range in any_range(), picks: [u32; 6]) {
        let mut owner = root(1).file_keys([7; 32]).track("video");
        let mut grantee = TrackKeys::from_nodes(owner.cover(range.clone())?);
        let inside = picks.map(|pick| range.start + u64::from(pick) % (range.end - range.start));
        for index in inside.into_iter().chain([range.start, range.end - 1]).map(|index| index as u32) {
            let (theirs, fresh) = (grantee.chunk(index)?.key(), root(1).file_keys([7; 32]).track("video").chunk(index)?.key());
            prop_assert_eq!(theirs.expose(), fresh.expose());
        }
        for outside in [range.start.checked_sub(1), Some(range.end)].into_iter().flatten().filter_map(|index| u32::try_from(index).ok()) {
            prop_assert!(grantee.chunk(outside).is_err());
        }
    }

    #[test]
    fn a_holder_can_only_narrow(outer in small_range(), inner in small_range(), track in 1..3u32, limit in prop::option::of(1..5u64), expires in prop::option::of(1..5u64)) {
        let sample = Sample::new(1, 1, CHUNKS);
        let parent = sample.grant(&sample.owner(), outer.clone(), limit)?;
        let terms = Terms { scopes: Scopes::new(vec![Scope::new(track, inner.clone())])?, expires, holder: parent.holder().public_key(), delegable: false };
        let narrower = track == 2 && outer.start <= inner.start && inner.end <= outer.end && expires.unwrap_or(u64::MAX) <= limit.unwrap_or(u64::MAX);
        prop_assert_eq!(extended(&sample, &parent, terms).is_ok(), narrower);

        let closed = Grant::issue(&sample.owner(), &sample.head, parent.authority().terms().scopes.clone(), None, false)?;
        prop_assert!(extended(&sample, &closed, closed.authority().terms().clone()).is_err());
    }

    #[test]
    fn a_damaged_grant_is_refused_or_allows_exactly_the_same(range in small_range(), damage in damage()) {
        let sample = Sample::new(1, 1, CHUNKS);
        let grant = sample.grant(&holder(sample.grant(&sample.owner(), 0..CHUNKS, None)?), range, Some(99))?;
        prop_assert_eq!(Grant::parse(&grant.print())?.authority().id(), grant.authority().id());
        // Only a cover key can change unnoticed here, and then its chunks do not open.
        if let Ok(parsed) = Grant::from_bytes(&damaged(&grant.to_bytes(), damage)) {
            prop_assert_eq!((parsed.chain(), parsed.head()), (grant.chain(), grant.head()));
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn nothing_derivable_from_a_grant_opens_anything_outside_it(range in small_range()) {
        let (sample, other_file) = (Sample::new(1, 1, CHUNKS), Sample::new(1, 2, CHUNKS));
        let grant = sample.grant(&sample.owner(), range.clone(), None)?;
        let honest: Vec<Secret> = grant.nodes().iter().flat_map(|(_, node)| descendants(node)).collect();

        for (file, is_granted_file) in [(&sample, true), (&other_file, false)] {
            for (track, blocks) in file.blocks.iter().enumerate() {
                let name = &file.manifest.tracks[track].name;
                for (index, block) in (0..).zip(blocks) {
                    // Each secret is tried as this chunk's leaf, as its parent, as the track's key and as the file's.
                    let guesses = |secret: &Secret| [
                        ChunkKey::new(secret, index),
                        ChunkKey::new(&secret.derive(&format!("subtree.{index}.{}", index + 1)), index),
                        TrackKeys::whole(secret.clone()).chunk(index).unwrap(),
                        TrackKeys::whole(secret.derive(&format!("track.{name}"))).chunk(index).unwrap(),
                    ];
                    let opens = honest.iter().flat_map(guesses).any(|key| open(&key, block).is_some());
                    prop_assert_eq!(opens, is_granted_file && track == 2 && range.contains(&index));
                }
            }
        }
    }
}
