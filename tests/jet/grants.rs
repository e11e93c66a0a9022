//! A forged, widened, expired, revoked, replayed or other file's grant gets no block.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;
use safecloud_wasm::{
    Code,
    cloud::{Cloud, GrantOptions, ScopeRequest},
    format::{
        Cid, Signer, UnixMillis,
        chain::{Chain, GrantId, Statement, Terms},
        codec, domain,
        record::{Invitation, Revocation},
        scope::{Scope, Scopes},
        sha256,
    },
    keys::Grant,
    native::now,
    protocol::cloud::{ChunkRef, Request},
};

use crate::{
    harness::{Jet, data, named, root, run, store, until},
    raw::{DATA, Raw},
};

const DENIED: Result<Bytes, Option<Code>> = Err(Some(Code::Denied));

struct Scene {
    jet: Jet,
    owner: Rc<Cloud>,
    file: String,
    client: Raw,
}

impl Scene {
    async fn new() -> Self {
        let jet = Jet::start(&[]);
        let owner = jet.cloud(Some(root(1))).await;
        Self { file: store(&owner, &data(1, 12)).await.id, client: Raw::guest(&jet).await, jet, owner }
    }

    async fn grant_from(&self, source: &str, chunks: Range<u64>, expires: Option<UnixMillis>) -> Grant {
        let scopes = Some(vec![ScopeRequest { chunks: Some(chunks), ..ScopeRequest::default() }]);
        Grant::parse(
            &self
                .owner
                .grant(&named(source), GrantOptions { scopes, expires, lasts: None, delegable: true })
                .await
                .unwrap(),
        )
        .unwrap()
    }

    async fn grant(&self, chunks: Range<u64>) -> Grant {
        self.grant_from(&self.file, chunks, None).await
    }

    /// Presents statements with a correct proof by their holder, then asks for chunk 0.
    async fn try_chain(&self, grant: &Grant, statements: Vec<Statement>, holder: &Signer) {
        let file = grant.authority().file();
        let next_id = |parent, statement: &Statement| {
            Some(GrantId(sha256(&[domain::GRANT, &codec::encode(&(file, parent, &statement.terms))])))
        };
        let id = statements.iter().fold(None, next_id).unwrap();
        let chain = Chain::new(statements, "statements").unwrap();
        assert_eq!(
            self.client.present_chain(&grant.head().manifest, chain, self.client.prove(holder, id)).await,
            Err(Code::Denied)
        );
        assert_eq!(self.client.read(file, Some(id), DATA, 0).await, Err(None));
    }

    async fn revoke(&self, revoker: &Signer, grant: &Grant, chain: Chain) -> Result<(), Code> {
        let revocation = Revocation::sign(revoker, grant.authority().file(), grant.authority().id(), chain);
        self.client
            .send(Request::Revoke(revocation), grant.head().manifest.clone())
            .await
            .map(drop)
            .map_err(|error| error.code)
    }
}

#[test]
fn a_grant_gets_exactly_its_own_chunks() {
    run(async {
        let scene = Scene::new().await;
        let grant = scene.grant(3..7).await;
        assert_eq!(scene.client.read_as(&grant, 3).await, Err(None), "an id alone is not a grant");
        scene.client.present(&grant).await.unwrap();
        for chunk in (0..14).chain([u32::MAX]) {
            assert_eq!(scene.client.read_as(&grant, chunk).await.is_ok(), (3..7).contains(&chunk), "chunk {chunk}");
        }
        let file = grant.authority().file();
        assert_eq!(scene.client.read(file, None, DATA, 3).await, DENIED);
        assert_eq!(Raw::guest(&scene.jet).await.read_as(&grant, 3).await, Err(None), "it holds on one connection only");

        let invitation = Invitation::sign(&root(9).account(), file);
        let outside = ChunkRef { file, grant: Some(grant.authority().id()), track: DATA, chunk: 0 };
        assert_eq!(scene.client.ask(Request::Reshare(outside, invitation)).await.unwrap_err().code, Code::Denied);
    });
}

#[test]
fn a_forged_or_widened_grant_gets_no_block() {
    run(async {
        let scene = Scene::new().await;
        let grant = scene.grant(3..7).await;
        let (file, holder, genuine) = (grant.authority().file(), grant.holder(), grant.chain()[0].clone());
        let wider = Terms { scopes: Scopes::new(vec![Scope::new(DATA, 0..12)]).unwrap(), ..genuine.terms.clone() };

        let edited = Statement { terms: wider.clone(), ..genuine.clone() };
        let self_signed = Statement::sign(&holder, file, None, wider.clone());
        let delegated = Statement::sign(&holder, file, Some(grant.authority().id()), wider);
        for chain in [vec![edited], vec![self_signed], vec![genuine, delegated]] {
            scene.try_chain(&grant, chain, &holder).await;
        }
    });
}

#[test]
fn a_replayed_grant_gets_no_block() {
    run(async {
        let scene = Scene::new().await;
        let grant = scene.grant(0..4).await;
        let (manifest, chain, id) = (&grant.head().manifest, grant.chain(), grant.authority().id());
        let seen = scene.client.prove(&grant.holder(), id);
        scene.client.present_chain(manifest, chain.clone(), seen).await.unwrap();

        let eavesdropper = Raw::guest(&scene.jet).await;
        for signature in [seen, eavesdropper.prove(&root(9).account(), id)] {
            assert_eq!(eavesdropper.present_chain(manifest, chain.clone(), signature).await, Err(Code::Denied));
            assert_eq!(eavesdropper.read_as(&grant, 0).await, Err(None));
        }
    });
}

#[test]
fn another_files_grant_gets_no_block() {
    run(async {
        let scene = Scene::new().await;
        let version = crate::harness::try_store(&scene.owner, &data(2, 12), Some(named(&scene.file))).await.unwrap();
        let (grant, of_version) = (scene.grant(0..4).await, scene.grant_from(&version.id, 0..4, None).await);
        scene.client.present(&grant).await.unwrap();
        let other: Cid = version.id.parse().unwrap();
        assert_eq!(scene.client.read(other, Some(grant.authority().id()), DATA, 0).await, DENIED);
        scene.try_chain(&of_version, grant.chain().to_vec(), &grant.holder()).await;
    });
}

#[test]
fn a_grant_expires_on_a_connection_that_is_open() {
    run(async {
        let scene = Scene::new().await;
        let expires = now() + 3000;
        let grant = scene.grant_from(&scene.file, 0..4, Some(expires)).await;
        scene.client.present(&grant).await.unwrap();
        assert!(scene.client.read_as(&grant, 0).await.is_ok());
        until(|| now() >= expires).await;
        assert_eq!(scene.client.read_as(&grant, 0).await, Err(Some(Code::Expired)));
        assert_eq!(scene.client.present(&grant).await, Err(Code::Expired));
    });
}

#[test]
fn only_those_above_a_grant_can_revoke_it_and_all_below_it_go_too() {
    run(async {
        let scene = Scene::new().await;
        let top = scene.grant(0..8).await;
        let (middle, sibling) =
            (scene.grant_from(&top.print(), 0..4, None).await, scene.grant_from(&top.print(), 0..4, None).await);
        let bottom = scene.grant_from(&middle.print(), 0..2, None).await;
        for grant in [&top, &middle, &sibling, &bottom] {
            scene.client.present(grant).await.unwrap();
        }

        for signer in [middle.holder(), sibling.holder(), bottom.holder(), root(9).account()] {
            assert_eq!(scene.revoke(&signer, &middle, middle.chain().clone()).await, Err(Code::Denied));
            assert_eq!(scene.revoke(&signer, &middle, Chain::default()).await, Err(Code::NotFound));
        }
        assert_eq!(scene.revoke(&middle.holder(), &sibling, bottom.chain().clone()).await, Err(Code::Denied));
        assert!(scene.client.read_as(&bottom, 0).await.is_ok());

        scene.revoke(&top.holder(), &middle, middle.chain().clone()).await.unwrap();
        for (grant, works) in [(&top, true), (&sibling, true), (&middle, false), (&bottom, false)] {
            assert_eq!(scene.client.read_as(grant, 0).await.err(), (!works).then_some(Some(Code::Revoked)));
            assert_eq!(scene.client.present(grant).await.err(), (!works).then_some(Code::Revoked));
        }
    });
}

#[test]
fn a_link_needs_its_grant_and_cannot_be_replaced() {
    run(async {
        let scene = Scene::new().await;
        let grant = scene.grant(0..4).await;
        let put = async |sealed: &'static [u8]| {
            scene.client.send(Request::PutLink { grant: grant.authority().id(), link: [7; 32] }, sealed.into()).await
        };
        put(b"first").await.unwrap();
        assert_eq!(scene.client.ask(Request::GetLink([7; 32])).await.unwrap_err().code, Code::NotFound);

        scene.client.present(&grant).await.unwrap();
        put(b"first").await.unwrap();
        assert_eq!(put(b"second").await.unwrap_err().code, Code::Denied);
        assert_eq!(scene.client.send(Request::GetLink([7; 32]), Bytes::new()).await.unwrap().1, "first");
    });
}
