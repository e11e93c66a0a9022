//! A real Jet, and a peer that lies to it.

use std::{rc::Rc, time::Duration};

use bytes::Bytes;
use safecloud_wasm::{
    Code,
    cloud::{Cloud, GrantOptions},
    format::{
        Cid, PublicKey, Signer,
        chain::Chain,
        codec::{self, Stored},
        notice::{Delivery, Notice, NoticeBody},
        record::{Deletion, Listing, Revocation},
    },
    keys::Grant,
    native::{
        now,
        overlay::{Event, Overlay, Settings},
    },
    protocol::{
        Frame,
        cloud::{ChunkRef, Reply, Request},
        peer::{Cursor, PeerReply, PeerRequest},
        relay::{SignedRequest, Subject},
    },
};
use tokio::sync::mpsc;

use crate::{
    harness::{Jet, data, fetch, named, root, run, store, until},
    raw::{DATA, Raw},
};

struct Rogue {
    overlay: Overlay,
    signer: Signer,
    events: mpsc::Receiver<Event>,
    /// The Jet that it joined by.
    jet: PublicKey,
}

impl Rogue {
    async fn join(number: u8, jet: &Jet) -> Self {
        let settings = Settings { seed: [number; 32], bootstrap: vec![jet.peer_address()], ..Settings::default() };
        let (overlay, events) = Overlay::start(settings).await.unwrap().unwrap();
        until(|| !overlay.peers().is_empty()).await;
        Self { jet: overlay.peers()[0], overlay, signer: Signer::from_seed(&[number; 32]), events }
    }

    async fn ask(&self, body: PeerRequest) -> Result<(PeerReply, Bytes), Code> {
        let answer = self.overlay.ask(self.jet, Frame::bare(0, body).encode()).await.map_err(|error| error.code)?;
        match Frame::decode(answer).unwrap() {
            Frame { body: PeerReply::Plain(Reply::Failed(error)), .. } => Err(error.code),
            Frame { body, payload, .. } => Ok((body, payload)),
        }
    }

    /// Says that it has a file, and answers each read of it as told. With no answer it stays silent.
    async fn pose(
        mut self,
        grant: &Grant,
        answer: impl Fn(&Signer, ChunkRef) -> Option<(PeerReply, Bytes)> + 'static,
    ) -> Rc<std::cell::Cell<u32>> {
        self.overlay.provide(Subject::File(grant.authority().file()).key()).await;
        let (manifest, reads) = (grant.head().manifest.clone(), Rc::new(std::cell::Cell::new(0)));
        let (count, mut unanswered) = (reads.clone(), Vec::new());
        tokio::task::spawn_local(async move {
            while let Some(event) = self.events.recv().await {
                let Event::Request(_, request, reply) = event else { continue };
                let answer = match Frame::decode(request).unwrap().body {
                    PeerRequest::Manifest(_) => Some((PeerReply::Plain(Reply::Done), manifest.clone())),
                    PeerRequest::Relay(ask, _) => {
                        count.update(|count| count + 1);
                        let Ok(Request::Read(chunk)) = ask.request() else { continue };
                        answer(&self.signer, chunk)
                    }
                    _ => continue,
                };
                match answer {
                    Some((body, payload)) => drop(reply.send(Frame { id: 0, body, payload }.encode().into())),
                    None => unanswered.push(reply),
                }
            }
            drop(self.overlay);
        });
        reads
    }
}

async fn shared_file(owner: &Cloud, seed: u8) -> (Vec<u8>, String) {
    let bytes = data(seed, 6);
    let file = store(owner, &bytes).await;
    (bytes, owner.grant(&named(&file.id), GrantOptions::default()).await.unwrap())
}

fn forged(signer: &Signer, chunk: ChunkRef) -> Option<(PeerReply, Bytes)> {
    let delivery = Delivery::sign(signer, (chunk.file, chunk.track, chunk.chunk), Cid::of(b"junk"), Default::default());
    Some((PeerReply::Block(delivery), Bytes::from_static(b"junk")))
}

#[test]
fn a_peer_with_false_records_is_routed_around_whatever_it_answers() {
    run(async {
        let home = Jet::start(&[]);
        let relay = Jet::start(&["--peer", &home.peer_address()]);
        let (owner, guest) = (home.cloud(Some(root(1))).await, relay.cloud(None).await);
        type Lie = fn(&Signer, ChunkRef) -> Option<(PeerReply, Bytes)>;
        let lies: [Lie; 5] = [
            |_, _| Some((PeerReply::Plain(Reply::Unpresented), Bytes::new())),
            |_, _| None,
            |_, _| {
                Some((PeerReply::Plain(Reply::Failed(safecloud_wasm::Error::new(Code::Revoked, "no"))), Bytes::new()))
            },
            |_, _| Some((PeerReply::Plain(Reply::Held(true)), Bytes::new())),
            |_, chunk| forged(&Signer::from_seed(&[99; 32]), chunk),
        ];
        for (number, lie) in (10..).zip(lies) {
            // The liar is the only keeper that the relay knows of, until the file is stored among its peers.
            let (bytes, grant) = shared_file(&*Jet::start(&[]).cloud(Some(root(1))).await, number).await;
            let parsed = Grant::parse(&grant).unwrap();
            let reads = Rogue::join(number, &relay).await.pose(&parsed, lie).await;
            let early = tokio::task::spawn_local({
                let (guest, grant) = (guest.clone(), grant.clone());
                async move { fetch(&guest, &grant).await }
            });
            until(|| reads.get() > 0).await;
            early.abort();

            store(&owner, &bytes).await;
            assert_eq!(fetch(&guest, &grant).await.unwrap(), bytes, "lie {number}");
        }
        assert!(relay.metric("wrong_answers_total") >= 2);
    });
}

#[test]
fn a_peer_that_vouches_for_a_bad_block_is_banned_by_every_jet() {
    run(async {
        let home = Jet::start(&[]);
        let relay = Jet::start(&["--peer", &home.peer_address()]);
        let owner = home.cloud(Some(root(1))).await;
        let (bytes, grant) = shared_file(&*Jet::start(&[]).cloud(Some(root(1))).await, 1).await;
        let parsed = Grant::parse(&grant).unwrap();
        Rogue::join(7, &home).await.pose(&parsed, forged).await;
        until(|| home.peers() == 2).await;

        let guest = relay.cloud(None).await;
        assert_eq!(fetch(&guest, &grant).await.unwrap_err().code, Code::Unavailable);
        until(|| (home.peers(), relay.peers()) == (1, 1)).await;
        store(&owner, &bytes).await;
        assert_eq!(fetch(&guest, &grant).await.unwrap(), bytes);
    });
}

#[test]
fn a_relay_gets_only_what_the_grantee_signed_for() {
    run(async {
        let home = Jet::start(&[]);
        let owner = home.cloud(Some(root(1))).await;
        let file = store(&owner, &data(1, 6)).await;
        let scopes = vec![safecloud_wasm::cloud::ScopeRequest { chunks: Some(0..2), ..Default::default() }];
        let printed = owner
            .grant(&named(&file.id), GrantOptions { scopes: Some(scopes), ..GrantOptions::default() })
            .await
            .unwrap();
        let (grant, rogue) = (Grant::parse(&printed).unwrap(), Rogue::join(7, &home).await);
        let (file, relay) = (grant.authority().file(), rogue.signer.public_key());
        let read = |chunk| Request::Read(ChunkRef { file, grant: Some(grant.authority().id()), track: DATA, chunk });
        let signed = |signer: Option<&Signer>, relay, request: &Request, at| SignedRequest {
            chain: grant.chain().clone(),
            ..SignedRequest::new(signer, relay, request, &[], at)
        };
        let outcome = async |ask| rogue.ask(PeerRequest::Relay(ask, u32::MAX)).await.map(|(_, block)| block.len());

        let (holder, honest) = (grant.holder(), signed(Some(&grant.holder()), relay, &read(0), now()));
        assert_eq!(outcome(honest.clone()).await, Ok(crate::harness::CHUNK + 28));
        let as_owner = Request::Read(ChunkRef { file, grant: None, track: DATA, chunk: 0 });
        let refused = [
            (SignedRequest { request: codec::encode(&read(1)).into(), ..honest.clone() }, Code::Denied),
            (SignedRequest { expires: honest.expires + 1, ..honest.clone() }, Code::Denied),
            (signed(Some(&holder), PublicKey([1; 32]), &read(0), now()), Code::Denied),
            (signed(Some(&holder), relay, &read(0), 0), Code::Denied),
            (signed(Some(&holder), relay, &read(2), now()), Code::Denied),
            (signed(Some(&rogue.signer), relay, &read(0), now()), Code::Denied),
            (signed(None, relay, &read(0), now()), Code::Denied),
            (signed(Some(&holder), relay, &as_owner, now()), Code::NotFound),
            (signed(Some(&root(1).account()), relay, &Request::Peer, now()), Code::Invalid),
        ];
        for (index, (ask, code)) in refused.into_iter().enumerate() {
            assert_eq!(outcome(ask).await, Err(code), "case {index}");
        }
        owner.revoke(&named(&printed), None).await.unwrap();
        assert_eq!(outcome(honest).await, Err(Code::Revoked));
    });
}

#[test]
fn false_news_is_neither_acted_on_nor_passed_on() {
    run(async {
        let home = Jet::start(&[]);
        let owner = home.cloud(Some(root(1))).await;
        let (bytes, printed) = shared_file(&owner, 1).await;
        let (grant, rogue) = (Grant::parse(&printed).unwrap(), Rogue::join(7, &home).await);
        let (file, id, manifest) = (grant.authority().file(), grant.authority().id(), grant.head().manifest.clone());
        let listed = Raw::owner(&home, &root(1)).await.open(file).await;

        let ask = SignedRequest::new(
            Some(&root(1).account()),
            rogue.signer.public_key(),
            &Request::Read(ChunkRef { file, grant: None, track: DATA, chunk: 0 }),
            &[],
            now(),
        );
        let Ok((PeerReply::Block(delivery), _)) = rogue.ask(PeerRequest::Relay(ask, u32::MAX)).await else {
            panic!("no block")
        };
        let revoke = |signer: &Signer, chain| NoticeBody::Revocation {
            revocation: Revocation::sign(signer, file, id, chain),
            manifest: manifest.clone(),
            upload: Some(Box::new(listed.record.clone())),
        };
        let lies = [
            revoke(&rogue.signer, Chain::default()),
            revoke(&grant.holder(), grant.chain().clone()),
            NoticeBody::Deletion(Deletion::sign(&rogue.signer, listed.record.listing)),
            NoticeBody::Cheating(delivery.clone(), manifest.clone()),
            NoticeBody::Cheating(Delivery { cid: file, ..delivery }, manifest.clone()),
        ];
        for news in lies {
            let notice = Notice::sign(&rogue.signer, news);
            rogue.overlay.publish(notice.to_bytes());
            assert_eq!(rogue.ask(PeerRequest::Tell(notice)).await, Err(Code::Denied));
        }
        assert_eq!(rogue.ask(PeerRequest::Keep(listed.record.clone())).await, Err(Code::Denied));
        assert_eq!(fetch(&home.cloud(None).await, &printed).await.unwrap(), bytes);

        // Gossip alone does carry what is true, and only that is in the log.
        let truth = Notice::sign(&rogue.signer, revoke(&root(1).account(), Chain::default()));
        while home.metric("notices_total") == 0 {
            rogue.overlay.publish(truth.to_bytes());
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        assert_eq!(fetch(&home.cloud(None).await, &printed).await.unwrap_err().code, Code::Revoked);
        let log = async || rogue.ask(PeerRequest::Notices(Cursor::default())).await;
        let Ok((PeerReply::Notices(notices, _), _)) = log().await else { panic!("no log") };
        assert_eq!(*notices, [truth.to_bytes()]);
    });
}

#[test]
fn a_strangers_deletion_is_not_passed_on() {
    run(async {
        let home = Jet::start(&[]);
        let relay = Jet::start(&["--peer", &home.peer_address()]);
        let owner = home.cloud(Some(root(1))).await;
        let file = store(&owner, &data(1, 2)).await;
        let listed = Raw::owner(&home, &root(1)).await.open(file.id.parse().unwrap()).await;
        until(|| relay.peers() == 1).await;

        let stranger = root(2).account();
        let listing =
            Listing { account: stranger.public_key(), signer: stranger.public_key(), ..listed.record.listing };
        let request = Request::Delete(Deletion::sign(&stranger, listing));
        assert_eq!(Raw::owner(&relay, &root(2)).await.ask(request).await.unwrap_err().code, Code::NotFound);
        assert_eq!((home.metric("notices_total"), relay.metric("notices_total")), (0, 0));
    });
}
