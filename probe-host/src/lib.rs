//! A small, configurable LV2 host.
