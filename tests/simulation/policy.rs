use std::{collections::HashSet, time::Duration};

use safecloud_wasm::jet::policy::{
    CopyState, DropId, DropSet, Group, Holding, Policy, Presence, Profile, Reputation, Scheme, network_of, preference,
};

fn profile(network: u64) -> Profile {
    Profile {
        preference: 1.0,
        presence: Presence::Online,
        network,
        free: 1 << 30,
        uptime: Duration::ZERO,
        reputation: Reputation::default(),
    }
}

fn drop_set(profiles: impl IntoIterator<Item = Profile>) -> DropSet {
    (0..).map(DropId).zip(profiles).collect()
}

fn sound(drops: &[i64]) -> Vec<Holding> {
    drops.iter().map(|&id| Holding { drop: DropId(id), state: CopyState::Sound }).collect()
}

#[test]
fn the_code_scales_down_with_the_drops_and_never_costs_more_than_three_times() {
    let scheme = |volunteers| Policy::default().scheme(volunteers).map(|Scheme { data, parity }| (data, data + parity));
    assert_eq!([8, 9, 20, 30, 1000].map(scheme), [None, Some((3, 9)), Some((7, 20)), Some((10, 30)), Some((10, 30))]);
    assert!((9..=30).filter_map(scheme).all(|(data, width)| width <= 3 * data));
}

#[test]
fn room_uptime_and_a_good_record_each_draw_more_blocks() {
    let plain = Profile { free: 100_000_000, ..profile(0) };
    let proven = (0..50).fold(Reputation::default(), |reputation, _| reputation.after(true));
    for better in [
        Profile { free: 1 << 30, ..plain },
        Profile { uptime: Duration::from_secs(86_400), ..plain },
        Profile { reputation: proven, ..plain },
    ] {
        let drop_set = drop_set([plain, better]);
        let wins = (0..1000).filter(|&seed| drop_set.choose(1, 1, seed, &[], |_| true) == [DropId(1)]).count();
        assert!((600..900).contains(&wins), "{wins} of 1000 for {better:?}");
    }
}

#[test]
fn a_drop_that_asks_nothing_gets_twice_the_blocks_of_one_that_asks_the_most() {
    let asking = |dearness| Profile { preference: preference(dearness, false), ..profile(0) };
    let drop_set = drop_set([asking(1.0), asking(0.0)]);
    let wins = (0..3000).filter(|&seed| drop_set.choose(1, 1, seed, &[], |_| true) == [DropId(1)]).count();
    assert!((1900..2100).contains(&wins), "{wins} of 3000");
}

#[test]
fn one_machine_posing_as_many_drops_gets_one_share_of_a_stripe() {
    let address = |text: &str| network_of(text.parse().unwrap());
    assert_eq!(
        [address("192.0.2.1"), address("2001:db8:1:2::1")],
        [address("::ffff:192.0.2.200"), address("2001:db8:1:ffff::9")]
    );
    for (others, share) in [(29, 1), (2, 10), (0, 30)] {
        let drop_set = drop_set((0..500).map(|_| profile(0)).chain((0..others * 10).map(|i| profile(1 + i % others))));
        let stripe = Group::stripe(vec![Vec::new(); 30], 10);
        let homes: HashSet<_> =
            stripe.additions(&stripe.assess(&drop_set), &drop_set, 1, 7).into_iter().map(|(_, drop)| drop).collect();
        assert_eq!((homes.len(), homes.iter().filter(|drop| drop.0 < 500).count()), (30, share));
    }
}

#[test]
fn two_blocks_on_one_drop_count_once_and_the_best_homes_are_found() {
    let drop_set = drop_set((0..4).map(profile));
    let crowded = Group::stripe(vec![sound(&[0]), sound(&[0]), sound(&[1])], 2);
    assert_eq!(
        (crowded.assess(&drop_set).margin(), crowded.additions(&crowded.assess(&drop_set), &drop_set, 1, 0)[0].0),
        (0, 1)
    );
    assert!(crowded.surplus(&crowded.assess(&drop_set), &drop_set, 1).is_empty());

    let tangled = Group::stripe(vec![sound(&[0, 1, 2]), sound(&[0, 1]), sound(&[0])], 2);
    assert_eq!(
        tangled.surplus(&tangled.assess(&drop_set), &drop_set, 1),
        [(0, DropId(0)), (0, DropId(1)), (1, DropId(0))]
    );
}

#[test]
fn a_drop_that_is_away_lowers_the_margin_but_is_neither_replaced_nor_trimmed_around() {
    let drop_set = drop_set([profile(0), Profile { presence: Presence::Away, ..profile(1) }, profile(2), profile(3)]);
    let group = Group::replicas(sound(&[0, 1, 2]), 3);
    let assessment = group.assess(&drop_set);
    assert_eq!((assessment.margin(), assessment.is_due(true)), (1, false));
    assert!(group.surplus(&assessment, &drop_set, 1).is_empty());
}

#[test]
fn one_rotten_block_is_forgiven_and_failing_half_of_all_audits_is_not() {
    let after = |outcomes: &mut dyn Iterator<Item = bool>| outcomes.fold(Reputation::default(), Reputation::after);
    assert!((0..100).all(|length| after(&mut (0..length).map(|i| i % 40 != 0)).is_trusted()));
    let cheater = after(&mut (0..8).map(|i| i % 2 == 0));
    assert!(!cheater.is_trusted() && cheater.aged(Duration::from_secs(3 * 86_400)).is_trusted());
}

#[test]
fn an_outage_that_lowers_the_aim_costs_no_copy() {
    let drop_set = drop_set((0..5).map(profile));
    let group = Group::replicas(sound(&Vec::from_iter(0..10)), 3);
    assert_eq!(group.surplus(&group.assess(&drop_set), &drop_set, 10), []);
    assert_eq!(
        group.surplus(&group.assess(&drop_set), &drop_set, 3).len(),
        5,
        "two are home to nothing, and three long gone"
    );
}

#[test]
fn a_machine_that_claims_a_block_under_three_names_does_not_get_the_other_copies_trimmed() {
    let drop_set = drop_set([7, 7, 7, 1, 2].map(profile));
    let group = Group::replicas(sound(&[0, 1, 2, 3, 4]), 3).spread(&drop_set);
    assert_eq!(group.surplus(&group.assess(&drop_set), &drop_set, 3), [(0, DropId(1)), (0, DropId(2))]);
}
