const INTERVAL = 1000;

let wake = () => {};

/** Has the next round start as soon as the present one has ended. */
export const refreshNow = () => wake();

/**
 * Runs one round at a time, once a second, until the page is left.
 * @param {() => Promise<void>} round must not throw
 * @param {AbortSignal} left
 */
export async function poll(round, left) {
  while (!left.aborted) {
    const due = new Promise((resolve) => {
      wake = () => resolve(null);
      setTimeout(resolve, INTERVAL);
    });
    await round();
    await due;
  }
}
