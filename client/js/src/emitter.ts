/** Calls a listener so that its failure is reported, and disturbs nothing else. */
export function callSafely<T>(listener: (value: T) => unknown, value: T): void {
  (async () => listener(value))().catch(console.error);
}

export class Emitter<Events> {
  #listeners = new Map<keyof Events, Set<(value: never) => unknown>>();

  /** Adds a listener, and returns the function that removes it. */
  on<K extends keyof Events>(event: K, listener: (value: Events[K]) => unknown): () => void {
    const listeners = this.#listeners.get(event) ?? new Set();
    this.#listeners.set(event, listeners.add(listener));
    return () => void listeners.delete(listener);
  }

  protected emit<K extends keyof Events>(event: K, value: Events[K]): void {
    for (const listener of [...(this.#listeners.get(event) ?? [])]) callSafely(listener, value as never);
  }
}
