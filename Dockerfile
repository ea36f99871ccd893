FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin eddy

FROM debian:bookworm-slim
RUN useradd --uid 10001 eddy && install -d -o eddy -m 700 /data
COPY --from=build /source/target/release/eddy /usr/local/bin/eddy
USER 10001
WORKDIR /data
EXPOSE 7440
ENTRYPOINT ["eddy"]
CMD ["broker", "--help"]
