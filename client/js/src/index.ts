export { browserStorage } from "./browser-storage.js";
export { Connection } from "./connection.js";
export { HubError } from "./errors.js";
export { type AuthStatus, Keeper, type KeeperEvents, type KeeperOptions } from "./keeper.js";
export type { Actor, Lease, Message, Query, Registration, SendOptions, Tokens } from "./messages.js";
export type { ConnectionEvents, ConnectionOptions, ConnectionStatus } from "./reconnector.js";
export { type Credentials, callback, cognito, oauth2, type Source, tokenService } from "./sources.js";
export type { Storage, StoredLogin } from "./storage.js";
