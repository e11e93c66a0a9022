//! What an operator should be woken for. The log has the details, which may name paths and buckets.

use prometheus_client::metrics::{family::Family, gauge::Gauge};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alert {
    FilesUnreadable,
    OwnDropAway,
    OwnDropOverQuota,
    SettlementFailing,
    RestoreWait,
    DiskLow,
    DiskFull,
    DropsLow,
    DropsFull,
}

impl Alert {
    const ALL: [Self; 9] = [
        Self::FilesUnreadable,
        Self::OwnDropAway,
        Self::OwnDropOverQuota,
        Self::SettlementFailing,
        Self::RestoreWait,
        Self::DiskLow,
        Self::DiskFull,
        Self::DropsLow,
        Self::DropsFull,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::FilesUnreadable => "files-unreadable",
            Self::OwnDropAway => "own-drop-away",
            Self::OwnDropOverQuota => "own-drop-over-quota",
            Self::SettlementFailing => "settlement-failing",
            Self::RestoreWait => "restore-wait",
            Self::DiskLow => "disk-low",
            Self::DiskFull => "disk-full",
            Self::DropsLow => "drops-low",
            Self::DropsFull => "drops-full",
        }
    }
}

/// A gauge for each alert, which is 1 while that is raised.
#[derive(Clone)]
pub struct Alerts(pub Family<[(&'static str, &'static str); 1], Gauge>);

impl Default for Alerts {
    fn default() -> Self {
        let alerts = Self(Family::default());
        Alert::ALL.into_iter().for_each(|alert| drop(alerts.gauge(alert)));
        alerts
    }
}

impl Alerts {
    /// Says whether that is a change.
    pub fn set(&self, alert: Alert, is_raised: bool) -> bool {
        self.gauge(alert).set(is_raised.into()) != i64::from(is_raised)
    }

    pub fn is_raised(&self, alert: Alert) -> bool {
        self.gauge(alert).get() > 0
    }

    pub fn raised(&self) -> Vec<&'static str> {
        Alert::ALL.into_iter().filter(|&alert| self.is_raised(alert)).map(Alert::name).collect()
    }

    fn gauge(&self, alert: Alert) -> Gauge {
        self.0.get_or_create_owned(&[("alert", alert.name())])
    }
}
