//! What lies between a client and the server: reverse proxies, forward proxies and slow links.

mod doctor;
mod forward_proxy;
mod nginx;
mod pages;
mod relay;
mod restart;
