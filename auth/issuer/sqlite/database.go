package sqlite

import (
	"context"
	"database/sql"
	"sync"

	"github.com/signalhub-go/signalhub/auth/issuer"
)

// database prepares each statement once: parsing one costs more than running it.
type database struct {
	*sql.DB
	statements sync.Map // text to *sql.Stmt
}

func (db *database) prepared(ctx context.Context, text string) (*sql.Stmt, error) {
	statement, ok := db.statements.Load(text)
	if !ok {
		fresh, err := db.PrepareContext(ctx, text)
		if err != nil {
			return nil, err
		}
		if statement, ok = db.statements.LoadOrStore(text, fresh); ok {
			_ = fresh.Close()
		}
	}
	return statement.(*sql.Stmt), nil
}

// query returns a value for each row.
func query[T any](ctx context.Context, db *database, scan func(*sql.Rows) (T, error), text string, args ...any) (all []T, err error) {
	statement, err := db.prepared(ctx, text)
	if err != nil {
		return nil, err
	}
	rows, err := statement.QueryContext(ctx, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		value, err := scan(rows)
		if err != nil {
			return nil, err
		}
		all = append(all, value)
	}
	return all, rows.Err()
}

// transaction prepares each statement once for all the writes that share it.
type transaction struct {
	*sql.Tx
	statements map[string]*sql.Stmt
}

// exec returns the number of rows that a statement changed.
func (tx transaction) exec(text string, args ...any) (changed int64, err error) {
	statement := tx.statements[text]
	if statement == nil {
		if statement, err = tx.PrepareContext(context.Background(), text); err != nil {
			return 0, err
		}
		tx.statements[text] = statement
	}
	result, err := statement.ExecContext(context.Background(), args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// swap runs a statement that changes no row if its condition fails.
func (tx transaction) swap(text string, args ...any) error {
	changed, err := tx.exec(text, args...)
	if err == nil && changed == 0 {
		return issuer.ErrConflict
	}
	return err
}
