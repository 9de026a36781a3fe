// The part of Bun's API that the relay uses, so that tsc checks it without Bun installed.

declare namespace Bun {
  interface Socket<Data> {
    data: Data;
    send(message: string): number;
    subscribe(topic: string): void;
    close(code: number, reason: string): void;
  }

  interface Server<Data> {
    upgrade(request: Request, options: { data: Data }): boolean;
    publish(topic: string, message: string): number;
  }

  function serve<Data>(options: {
    hostname: string;
    port: number;
    tls: { cert: string; key: string } | undefined;
    fetch(request: Request, server: Server<Data>): Response | undefined;
    websocket: { maxPayloadLength: number; message(socket: Socket<Data>, message: string): void };
  }): Server<Data>;

  function gc(synchronous: boolean): void;

  class CryptoHasher {
    constructor(algorithm: "sha256", hmacKey: Uint8Array);
    update(text: string): this;
    digest(): Buffer;
  }
}
