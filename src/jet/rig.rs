//! The lower layers on a new index, with Drops in memory, for the tests of one layer.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use tempfile::TempDir;
use tokio::task::spawn_local;

use super::{
    blocks::Blocks,
    fleet::{ClientOrigin, DropLink, Fleet, NewDrop, TrustedDrops},
    index::{
        Db, Index,
        blocks::{self, Located},
        records::Identity,
    },
    policy::{CopyState, Holding, Policy},
    runtime::{Metrics, TaskGroup, Wire},
};
use crate::{
    Code, Error, Result,
    format::{Cid, Signer, audit, codec::List},
    host::Socket,
    inventory::{Bloom, Tree},
    protocol::{
        Frame,
        drop::{Kind, Order, Report},
    },
};

pub struct TestJet {
    pub index: Arc<Index>,
    pub fleet: Arc<Fleet>,
    pub metrics: Arc<Metrics>,
    pub identity: Arc<Identity>,
    pub folder: TempDir,
}

/// The limit only turns a hang into a failure.
pub fn run(test: impl AsyncFnOnce(TestJet)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let folder = TempDir::new().unwrap();
    let (index, metrics) =
        (Arc::new(Index::open(folder.path(), Duration::from_secs(60), false).unwrap()), Arc::<Metrics>::default());
    let identity = Arc::new(Identity::load(&folder.path().join("key"), None).unwrap());
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let fleet = Arc::new(
            Fleet::recall(index.clone(), metrics.clone(), Policy::default(), TrustedDrops::default()).await.unwrap(),
        );
        let rig = TestJet { index, fleet, metrics, identity, folder };
        tokio::time::timeout(Duration::from_secs(60), test(rig)).await.expect("the test hung");
    });
}

pub struct MemoryDrop {
    pub link: Arc<DropLink>,
    pub held: RefCell<BTreeMap<Cid, (Bytes, Kind)>>,
    /// How many of the next orders it fails.
    pub failures: Cell<usize>,
    /// How long it takes over each.
    pub delay: Cell<Duration>,
    signer: Signer,
}

impl MemoryDrop {
    fn answer(&self, order: Order, payload: Bytes) -> Result<(Report, Bytes)> {
        let mut held = self.held.borrow_mut();
        let having = |cids: &[Cid], is: fn(Kind) -> bool| {
            let found = cids.iter().filter(|cid| held.get(cid).is_some_and(|&(_, kind)| is(kind)));
            List::new(found.copied().collect(), "blocks").map(Report::Cids)
        };
        let report = match order {
            _ if self.failures.replace(self.failures.get().saturating_sub(1)) > 0 => {
                return Err(Error::new(Code::Invalid, "no"));
            }
            Order::Get(cid) => return Ok((Report::Block, held[&cid].0.clone())),
            Order::Bloom => return Ok((Report::Bloom, Bloom::of(held.keys().copied()).0)),
            Order::Root => Report::Root(Tree::new(held.keys().copied()).root()),
            Order::Audit(challenge) => Report::Audit(challenge.respond(&self.signer, &held[&challenge.cid].0)?),
            Order::Has(cids) => having(&cids, |_| true)?,
            Order::Reshared(cids) => having(&cids, |kind| kind == Kind::Reshared)?,
            Order::Records { .. } => Report::Cids(List::default()),
            Order::Put { cid, kind } => {
                held.insert(cid, (payload, kind));
                Report::Done { free: u64::MAX }
            }
            other => panic!("{other:?} was not expected"),
        };
        Ok((report, Bytes::new()))
    }
}

impl TestJet {
    pub fn blocks(&self) -> Blocks {
        Blocks::new(
            self.index.clone(),
            self.fleet.clone(),
            self.metrics.clone(),
            TaskGroup::default(),
            Policy::default(),
            u64::MAX,
        )
    }

    pub async fn write<T: Send + 'static>(&self, job: impl FnOnce(&Db) -> Result<T> + Send + 'static) -> T {
        self.index.write_lazily(job).await.unwrap()
    }

    pub async fn connect(&self, number: u8) -> Rc<MemoryDrop> {
        let ((mut wire, socket, writer), signer) = (Wire::in_process(), Signer::from_seed(&[number; 32]));
        let client_origin = ClientOrigin::Remote([10, number, 0, 1].into());
        let link = self
            .fleet
            .admit(
                NewDrop { key: signer.public_key(), client_origin, free: u64::MAX, capabilities: Default::default() },
                wire.outbox,
            )
            .await
            .unwrap();
        self.fleet.join(&link);
        let (held, failures, delay) = Default::default();
        let drop = Rc::new(MemoryDrop { link: link.clone(), held, failures, delay, signer });
        let serving = drop.clone();
        spawn_local(writer);
        spawn_local(async move { link.run(&mut wire.inbox, async |_| true).await });
        spawn_local(async move {
            while let Ok(Frame { id, body, payload }) = socket.receive().await.and_then(Frame::decode) {
                tokio::time::sleep(serving.delay.get()).await;
                let (body, payload) =
                    serving.answer(body, payload).unwrap_or_else(|error| (Report::Failed(error), Bytes::new()));
                socket.send(Frame { id, body, payload }.encode());
            }
        });
        drop
    }

    /// A block that the index knows, with these copies.
    pub async fn block(&self, bytes: &'static [u8], copies: &[(&MemoryDrop, CopyState)]) -> Located {
        let cid = Cid::of(bytes);
        copies.iter().for_each(|(drop, _)| _ = drop.held.borrow_mut().insert(cid, (bytes.into(), Kind::Data)));
        let copies: Vec<_> = copies.iter().map(|&(drop, state)| Holding { drop: drop.link.id, state }).collect();
        self.write(move |db| {
            let row = blocks::find_or_add(db, cid, bytes.len())?;
            blocks::add_copies(db, row, cid, &copies, Some(audit::root(bytes)))?;
            blocks::locate_row(db, row)
        })
        .await
    }

    pub async fn copies_of(&self, cid: Cid) -> Vec<CopyState> {
        self.write(move |db| blocks::locate(db, cid)).await.copies.iter().map(|copy| copy.state).collect()
    }
}
