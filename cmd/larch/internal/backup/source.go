package backup

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// A Source is an archive to read: the file of that name, or Stream if there is one.
type Source struct {
	Name   string
	Stream io.Reader
}

// open returns the archive's file. A ZIP file is read from its end, so a stream or
// a pipe is first copied to the folder spool.
func (s Source) open(ctx context.Context, spool string) (*os.File, error) {
	stream := s.Stream
	if stream == nil {
		file, err := os.Open(s.Name)
		if err != nil {
			return nil, err
		}
		info, err := file.Stat()
		if err == nil && info.Mode().IsRegular() {
			return file, nil
		}
		defer file.Close()
		if err != nil {
			return nil, err
		}
		stream = file
	}
	file, err := os.CreateTemp(spool, "archive-")
	if err != nil {
		return nil, err
	}
	copied := make(chan error, 1)
	go func() { // nothing interrupts a read of standard input
		_, err := io.Copy(file, struct{ io.Reader }{stream})
		copied <- err
	}()
	select {
	case err = <-copied:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err := errors.Join(err, os.Remove(file.Name())); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (s Source) entries(file *os.File) (*zip.Reader, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		return nil, fmt.Errorf("%s is empty, so it is not a Larch backup", s.Name)
	}
	archive, err := zip.NewReader(file, info.Size())
	if _, system := errors.AsType[*fs.PathError](err); err != nil && !system {
		err = fmt.Errorf("%s is not a Larch backup, or is cut short (%w)", s.Name, err)
	}
	return archive, err
}
